"""Reading edge lists, series and node tables as people save them."""
