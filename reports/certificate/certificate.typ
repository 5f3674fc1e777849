// The certificate's layout. Its words come from wording.py as JSON, so nothing in them is read as markup.
#let d = json(bytes(sys.inputs.content))

#let ink = rgb("#1b1f24")
#let grey = rgb("#565d66")
#let hairline = 0.4pt + rgb("#c5cad1")
#let pale = rgb("#f1f3f5")
#let colours = (PASS: rgb("#17692f"), FAIL: rgb("#b3261e"), INCONCLUSIVE: rgb("#8a5a00"))
#let colour(verdict) = colours.at(verdict, default: rgb("#3d4650"))
#let violet = rgb("#5b2d90")
#let judged = d.outcome not in ("ERROR", "ABORTED")

#set document(title: d.title + " " + d.number, author: d.laboratory)
#set text(font: "DejaVu Sans", size: 8.5pt, fill: ink, lang: "en", hyphenate: false, ligatures: false)
#set par(leading: 0.55em, spacing: 0.9em)
#set page(
  paper: "a4",
  margin: (x: 17mm, top: 22mm, bottom: 20mm),
  header: text(7.5pt, fill: grey, {
    grid(
      columns: (1fr, auto),
      column-gutter: 1em,
      [#d.title · #d.short_serial],
      {
        if d.simulated { text(fill: violet, weight: "bold")[SIMULATED · ] }
        text(fill: colour(d.outcome), weight: "bold", d.outcome)
      },
    )
    v(-0.4em)
    line(length: 100%, stroke: hairline)
  }),
  footer: context text(7.5pt, fill: grey)[
    No. #d.number
    #h(1fr)
    #if d.simulated [No real unit was tested #h(1fr)]
    Page #counter(page).display() of #counter(page).final().first()
  ],
  foreground: if d.simulated {
    rotate(-52deg, text(88pt, weight: "bold", fill: violet.transparentize(91%))[SIMULATED])
  },
)
#show heading.where(level: 1): set text(12pt)
#show heading.where(level: 2): set text(9.5pt)
#show heading: set block(above: 1.5em, below: 0.7em)
#set table(
  stroke: (_, y) => (bottom: hairline),
  inset: (x: 4pt, y: 3.6pt),
  fill: (_, y) => if y == 0 { pale },
)

#pdf.attach(
  "record.json",
  bytes(sys.inputs.record),
  relationship: "source",
  mime-type: "application/json",
  description: "The run record from which this document was made",
)
#pdf.attach(
  "certificate.json",
  bytes(sys.inputs.statement),
  relationship: "data",
  mime-type: "application/json",
  description: "This document's number, edition and approver",
)

// A long unbroken word, such as a scanned serial, may wrap anywhere rather than run off the page.
#let long-word = regex("\S{27,}")
#let wrapped(words) = if words.contains(long-word) {
  show long-word: it => it.text.clusters().chunks(4).map(part => box(part.join())).join()
  words
} else { words }

#let small(body) = text(7pt, fill: grey, body)
#let head(..names) = table.header(..names.pos().map(name => text(7.5pt, weight: "bold", name)))
#let badge(verdict) = text(
  7.5pt,
  weight: "bold",
  fill: if verdict == "PASS" and not judged { grey } else { colour(verdict) },
  verdict,
)
#let facts(pairs) = grid(
  columns: (auto, 1fr),
  column-gutter: 1em,
  row-gutter: 0.7em,
  ..pairs.map(((name, value)) => (text(fill: grey, name), wrapped(value))).flatten(),
)
#let results(rows) = table(
  columns: (1fr, auto, auto, auto, auto, auto),
  align: (left, right, left, left, left, left),
  fill: (_, y) => if y == 0 { pale } else if rows.at(y - 1).verdict in ("FAIL", "INCONCLUSIVE") {
    colour(rows.at(y - 1).verdict).lighten(91%)
  },
  head("Measurement", "Result", "U (k = 2)", "Limits", "Unit", "Verdict"),
  ..rows
    .map(r => (
      table.cell(breakable: false)[#r.title \ #small(if r.where == "" { r.name } else [#r.name · #r.where])],
      strong(r.value),
      r.uncertainty,
      r.limits,
      r.unit,
      badge(r.verdict),
    ))
    .flatten(),
)
#let exhibit(e) = if e.kind == "plot" {
  block(breakable: false, above: 1.1em, image(bytes(sys.inputs.at(e.input)), format: "svg", width: 100%))
} else if e.kind == "undrawn" {
  block[#strong(e.title) could not be drawn. Its figures are in the attached record.]
} else {
  block(above: 1.4em, below: 0.6em, sticky: true, strong(e.title))
  set text(if e.columns.len() > 8 { 6.5pt } else { 7.5pt })
  let cell(words, flagged) = if flagged { strong(text(fill: colours.FAIL, words)) } else { words }
  block(breakable: e.rows.len() > 12, table(
    columns: e.columns.len(),
    inset: (left: 4pt, right: if e.columns.len() > 8 { 3pt } else { 10pt }, y: 2.8pt),
    table.header(..e.columns.map(strong)),
    ..e.rows.enumerate().map(((i, row)) => row.map(words => cell(wrapped(words), i in e.flagged))).flatten(),
  ))
  if e.note != "" { block(above: 0.6em, text(7.5pt, fill: grey, e.note)) }
}

#grid(
  columns: (3fr, 2fr),
  column-gutter: 1em,
  [#text(17pt, weight: "bold", d.title) #v(-0.7em) No. #d.number],
  align(right)[#strong(wrapped(d.laboratory)) \ #wrapped(d.address)],
)

#block(width: 100%, above: 1.3em, stroke: 1.2pt + colour(d.outcome), grid(
  columns: (auto, 1fr),
  align: horizon,
  inset: 11pt,
  fill: (x, _) => if x == 0 { colour(d.outcome) },
  text(if d.outcome.len() > 7 { 15pt } else { 22pt }, weight: "bold", fill: white, d.outcome),
  [#text(11pt, weight: "bold", wrapped(d.serial)) \ #d.conclusion],
))
#if d.message != "" { block(width: 100%, inset: 7pt, fill: pale, wrapped(d.message)) }
#for notice in d.notices {
  block(width: 100%, inset: 7pt, fill: violet.lighten(92%), stroke: (left: 2.5pt + violet), wrapped(notice))
}

#if d.findings.len() > 0 {
  heading(level: 2, d.findings_heading)
  table(
    columns: (1.2fr, auto, 1.3fr),
    head("Measurement", "Result", "Where"),
    ..d.findings.map(f => ([#strong(f.title) \ #small(f.name)], f.figures.replace(", limit", "\nlimit"), f.where)).flatten(),
  )
  if d.more_findings > 0 [And #d.more_findings more, marked in the results that follow.]
}

#if d.not_tested.len() > 0 {
  heading(level: 2, text(fill: colours.INCONCLUSIVE)[Not tested])
  set text(if d.not_tested.len() > 8 { 6.5pt } else { 8pt })
  table(
    columns: (auto, 3fr, 2fr),
    fill: (_, y) => if y == 0 { colours.INCONCLUSIVE.lighten(85%) },
    head("Procedure", "What was left out", "Why"),
    ..d.not_tested.flatten(),
  )
}

== Unit and test
#grid(columns: (1fr, 1fr), column-gutter: 2em, facts(d.unit), facts(d.test))

== Summary by procedure
#if d.sections.len() == 0 [Nothing was measured.] else {
  table(
    columns: (1fr, auto, auto, auto, auto, auto, auto),
    align: (left, right, right, right, right, left, right),
    head("Procedure", "Passed", "Failed", "Inconclusive", "Not measured", "Verdict", "Page"),
    ..d
      .sections
      .enumerate()
      .filter(((_, s)) => not s.continued)
      .map(((i, s)) => {
        let target = label("section-" + str(i))
        let page-number = context link(target, str(locate(target).page()))
        (s.title, ..s.counts.map(n => if n == 0 { "–" } else { str(n) }), badge(s.verdict), page-number)
      })
      .flatten(),
  )
}

== Decision rule
#d.rule The rule applies to every result for the unit, with the limits printed beside it. U is the expanded uncertainty
with coverage factor k = 2, for a coverage probability of about 95 %. Counts have none.

== Authorisation
#facts((("Digital signature", d.signer), ("Approver", d.approval)))

#small[
  The results relate only to the item tested, as it was at the time. Its serial number, customer, order and
  conditions are given as entered at the station. This document makes no claim of accreditation. Reproduce it
  only in full. The signed PDF is the original: check it with #raw("looprig verify") or a PDF reader.
]

#pagebreak(weak: true)
#if d.recording.len() > 0 [
  = Recording
  #facts(d.recording)
] else [
  = Test equipment
  #if d.instruments.len() == 0 [No instrument was identified.] else {
    table(
      columns: (auto, 2fr, 1fr, 1.1fr, auto),
      head("Role", "Instrument", "Serial number", "Firmware", "Calibration due"),
      ..d.instruments.flatten().map(wrapped),
    )
  }

  == Self-test of the rig
  #if d.self_test.len() == 0 [No self-test was recorded.] else { results(d.self_test) }
]

#for (i, s) in d.sections.enumerate() {
  [#heading(level: 1)[#s.title #h(1fr) #badge(s.verdict)]#label("section-" + str(i))]
  let about = (("Method", s.method), ("Fixture", s.fixture)).filter(((_, words)) => words != "")
  if about.len() > 0 { block(sticky: true, facts(about)) }
  if s.results.len() > 0 {
    if not judged { block(sticky: true, small[For information only: the run did not end in a verdict.]) }
    results(s.results)
  }
  for e in s.exhibits { exhibit(e) }
}

#block(breakable: false, above: 2em)[
  == Record
  #text(7.5pt, facts(d.provenance))
  #small[The whole record, with unrounded values and uncertainty budgets, is attached to this PDF as record.json.]
  #v(0.6em)
  #align(center, strong[End of document no. #d.number])
]
