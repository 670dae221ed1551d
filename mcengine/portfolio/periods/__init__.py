"""A portfolio period by period: the factors' law over time, the firms' moves, and what their defaults cost."""
