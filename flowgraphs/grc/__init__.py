"""Blocks for GNU Radio Companion. This folder goes on ``GRC_BLOCKS_PATH``."""
