"""The run folder: what a run stores, so that it can be read at any moment and resumed.

Start with `layout`, which names the files and reads them as a `Run`. `writer` appends each round
to two `journal`s, the table and the `trace`, and saves a `checkpoint`. `results` ends the run.
"""
