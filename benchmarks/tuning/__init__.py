"""Generated problems, and the scripts that tune and judge the default solver on them."""
