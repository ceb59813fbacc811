"""What every other package stands on: errors, settings, seeds, files and the wire.

Start with `errors` and `settings`. `transport` carries the control messages, which `wire` encodes.
Importing this package leaves our top-level names to users' files that have them: see `namesakes`.
"""

from airfl_core.namesakes import give_way

give_way()
