"""The time from an edit on the assessment page to the frame that shows its fit. Needs Chromium."""

import numpy as np

from tests.browsers import chromium, serving

EDITS = 40
# Made-up assessments: the page's example, and one with a step that takes five Gaussians.
CASES = {
    "the worked example": {"10%": 42, "25%": 55, "50%": 68, "75%": 95, "90%": 130},
    "a steep step": {"10%": 40, "50%": 62, "60%": 66, "70%": 110, "85%": 145},
}
TIMED_EDIT = """([id, text]) => new Promise((done) => {
  const field = document.getElementById(id);
  const start = performance.now();
  const painted = () => setTimeout(() => done(performance.now() - start));
  new MutationObserver((_, own) => (own.disconnect(), requestAnimationFrame(painted)))
    .observe(document.querySelector("#cdf g"), { childList: true });
  field.value = text;
  field.dispatchEvent(new Event("input", { bubbles: true }));
})"""


def main() -> None:
    rng = np.random.default_rng(0)
    with serving() as address, chromium() as browser:
        page = browser.new_page(viewport={"width": 1366, "height": 768})
        page.goto(address)
        for name, points in CASES.items():
            for at, (prob, value) in enumerate(points.items()):
                page.fill(f"#prob-{at}", prob)
                page.fill(f"#value-{at}", str(value))
            page.wait_for_selector("main[aria-busy=false]")
            times = []
            for at in rng.integers(len(points), size=EDITS):
                text = f"{list(points.values())[at] + rng.uniform(-1.5, 1.5):.2f}"
                times.append(page.evaluate(TIMED_EDIT, [f"value-{at}", text]))
                assert page.inner_text("#state") == ""
            median, slow = np.percentile(times, [50, 90])
            print(f"{name}: median {median:.0f} ms, 90th percentile {slow:.0f} ms")


if __name__ == "__main__":
    main()
