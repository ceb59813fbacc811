"""Makes a report, and reads it as a browser's parser would."""

import base64
import io
from html.parser import HTMLParser

import numpy as np
from matplotlib.image import imread

import airfl
from airfl.run_folder.trace import HEADER, encode_record
from tests.airfl.front_door import command


def report(capsys, folder, *runs):
    status, _, complaint = command(capsys, "report", *runs, "--out", folder / "report.html")
    assert (status, complaint) == (0, "")
    return folder / "report.html"


def rewrite_trace(folder, arrays=None, events=()):
    records = [
        encode_record(record.round, record.arrays | (arrays or {}), events)
        for record in airfl.Run(folder).trace()
    ]
    (folder / "trace.msgpack").write_bytes(HEADER + b"".join(records))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.images, self.text = [], {}, ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, name, attributes):
        attributes = dict(attributes)
        self.elements.append((name, attributes))
        if name == "img":
            self.images[attributes["alt"]] = base64.b64decode(attributes["src"].split(",")[1])

    def handle_data(self, data):
        self.text += data + "|"

    def values(self, attribute):
        return [attributes[attribute] for _, attributes in self.elements if attribute in attributes]

    def pixels(self, description):
        return np.round(255 * imread(io.BytesIO(self.images[description])))
