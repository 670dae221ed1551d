"""Files and sheets: each is read as a part, and several parts make one table."""
