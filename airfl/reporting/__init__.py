"""``airfl report``: one HTML page, with no script and no outside file, for one run or several."""
