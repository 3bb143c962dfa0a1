"""Models of curves: their candidates, the band round them, and the numbers that a text can name in them."""
