"""Keeps the samples, and shows them as Markdown and SVG."""

import dataclasses
import html
import statistics


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"


@dataclasses.dataclass
class Report:
    """One part's samples, by case and subject, and the ratios drawn from them."""

    title: str
    seconds: float
    rounds: int
    samples: dict[str, dict[str, list[float]]] = dataclasses.field(default_factory=dict)
    ratios: list[tuple[str, float, str, bool]] = dataclasses.field(default_factory=list)

    def timed(self) -> str:
        return f"--duration={round(1000 * self.seconds)}ms"

    def add(self, case: str, subject: str, value: float) -> None:
        self.samples.setdefault(case, {}).setdefault(subject, []).append(value)

    def add_lines(self, output: str) -> None:
        """Takes the samples that a script printed with `sample` from bench/measure/lib.sh."""
        for line in output.splitlines():
            if line.count("\t") == 2:
                case, subject, value = line.split("\t")
                self.add(case, subject, float(value))

    def medians(self, case: str, *prefixes: str) -> dict[str, float]:
        return {subject: statistics.median(values) for subject, values in self.samples[case].items()
                if subject.startswith(prefixes)}

    def most(self, case: str, *prefixes: str) -> float:
        return max(self.medians(case, *prefixes).values())

    def least(self, case: str, *prefixes: str) -> float:
        return min(self.medians(case, *prefixes).values())

    def ratio(self, case: str, prefix: str, other_prefix: str) -> float:
        return self.most(case, prefix) / self.most(case, other_prefix)

    def at_least(self, what: str, value: float, target: float) -> None:
        self.ratios.append((what, value, f"≥ {target:g}", value >= target))

    def at_most(self, what: str, value: float, target: float) -> None:
        self.ratios.append((what, value, f"≤ {target:.3g}", value <= target))

    def markdown(self) -> str:
        lines = [f"## {self.title}", "", "| case | subject | median | least | most |",
                 "|---|---|--:|--:|--:|"]
        for case, subjects in self.samples.items():
            for subject, values in subjects.items():
                figures = map(number, (statistics.median(values), min(values), max(values)))
                lines.append(f"| {case} | {subject} | {' | '.join(figures)} |")
        lines += ["", "| result | measured | target | |", "|---|--:|--:|---|"]
        lines += [f"| {what} | {number(value)} | {target} | {'met' if met else 'MISSED'} |"
                  for what, value, target, met in self.ratios]
        return "\n".join(lines) + "\n"

    def svg(self) -> str:
        """A bar for each median, with a line across its range. Each case has its own scale."""
        left, span, row = 250, 420, 18
        shapes = [text(10, 24, self.title, "font-size='15' font-weight='bold'")]
        y = 34
        for case, subjects in self.samples.items():
            y += 2 * row
            shapes.append(text(10, y - 6, case, "font-weight='bold'"))
            scale = span / (max(max(values) for values in subjects.values()) or 1)
            for subject, values in subjects.items():
                median = statistics.median(values)
                low, high = left + scale * min(values), left + scale * max(values)
                colour = "#0072b2" if subject.startswith("leasekv") else "#b0b0b0"
                shapes += [
                    text(left - 8, y + 11, subject, "text-anchor='end'"),
                    f"<rect x='{left}' y='{y}' width='{scale * max(median, 0):.1f}' height='14'"
                    f" fill='{colour}'/>",
                    f"<path d='M{low:.1f} {y + 3}v8m0 -4H{high:.1f}m0 -4v8' stroke='black'/>",
                    text(high + 6, y + 11, number(median))]
                y += row
        return (f"<svg xmlns='http://www.w3.org/2000/svg' width='{left + span + 90}'"
                f" height='{y + row}' font-family='sans-serif' font-size='12'>\n"
                "<rect width='100%' height='100%' fill='white'/>\n"
                + "\n".join(shapes) + "\n</svg>\n")


def text(x: float, y: float, content: str, style: str = "") -> str:
    return f"<text x='{x:.1f}' y='{y}' {style}>{html.escape(content)}</text>"
