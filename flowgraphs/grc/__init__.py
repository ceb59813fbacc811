"""Blocks for GNU Radio Companion. This folder goes on ``GRC_BLOCKS_PATH``.

Each ``.block.yml`` describes one block to Companion. Start with `blocks`, which has their classes.
"""
