from html.parser import HTMLParser

import numpy as np

from estimation.report import Report, new_figure


def test_text_stays_text_and_nothing_is_fetched():
    evil = '"><script>alert(1)</script>'
    report = Report(evil).heading(evil).text(evil).warning(evil).bullets([evil])
    report.table([(evil, np.float32(1 / 3))], header=[evil, evil], caption=evil)
    report.figure(new_figure(size=(1, 1))[0], caption=evil).embed(evil, title=evil)
    tags, texts = [], []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(report.html())
    assert "script" not in dict(tags)
    assert texts.count(evil) == 11 and "0.3333" in texts
    assert dict(tags)["iframe"]["srcdoc"] == evil
    assert all(attributes.get("src", "data:").startswith("data:") for _, attributes in tags)
