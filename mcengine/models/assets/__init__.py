"""Laws for a firm's assets."""
