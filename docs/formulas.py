"""An MkDocs hook that turns formulas into MathML, so the site needs no script and no network.

The pages write formulas as GitHub renders them: in a `math` code block, or in backticks between dollar signs.
"""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_FORMS = {
    "block": re.compile(r'<pre[^>]*><code class="language-math">(.*?)</code></pre>', re.DOTALL),
    "inline": re.compile(r"\$<code>(.*?)</code>\$", re.DOTALL),
}


def on_page_content(page_html: str, **_: Any) -> str:
    for display, pattern in _FORMS.items():
        for found in pattern.finditer(page_html):
            page_html = page_html.replace(found[0], convert(html.unescape(found[1]), display=display))
    return page_html
