"""The likelihood with Leland and Toft's equity."""
