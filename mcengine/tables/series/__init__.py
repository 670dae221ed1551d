"""Named series by date, as central banks and statistical offices publish them."""
