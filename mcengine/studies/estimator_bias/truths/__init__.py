"""The ways in which a simulated firm can differ from a plain one."""
