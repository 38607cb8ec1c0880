"""The steps from a file to `MortalityData`.

`formats` makes a `Sheet` of text cells from any file. `layout` finds its parts and makes a `Table`, with
`values` to say what words and numbers mean. `loading` drives those two. `combine` then chooses two
quantities and a sex, puts them in one unit and on one grid, and runs the `checks`.
"""
