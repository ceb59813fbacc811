"""``airfl report``: one HTML page, with no script and no outside file, for one run or several.

Start with `report`. `evidence` reads a run, `diagnosis` finds its faults, and `page` lays out the
cards.
"""
