"""Reading edge lists, series and node tables as people and publishers save them.

The stages, in order: `containers` unpacks a file; `formats` makes a `Table` of it; `roles` says
what each column is; `times` reads the times; and `matching` joins the files by their node names.
"""
