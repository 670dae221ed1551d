"""The macro link: from a history of the economy and a supervisor's table to what a stress says of the periods ahead."""
