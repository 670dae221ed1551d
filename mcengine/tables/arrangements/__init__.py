"""Tables in other arrangements, brought to one column for each quantity; and the choice of rows."""
