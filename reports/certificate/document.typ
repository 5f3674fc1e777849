// The look of every document. It holds no words: they come as JSON blocks (blocks.py), and are never read as markup.
#let d = json(bytes(sys.inputs.content))

#let ink = rgb("#1b1f24")
#let grey = rgb("#565d66")
#let hairline = 0.4pt + rgb("#c5cad1")
#let pale = rgb("#f1f3f5")
#let tones = (
  good: rgb("#17692f"),
  bad: rgb("#b3261e"),
  doubt: rgb("#8a5a00"),
  plain: rgb("#3d4650"),
  note: rgb("#5b2d90"),
  quiet: grey,
)
#let wire-colours = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00").map(rgb)

#set document(title: d.title + " " + d.number, author: d.author)
#let japanese = d.language == "ja"
#set text(font: ("DejaVu Sans", "Noto Sans CJK JP"), size: 8.5pt, fill: ink, lang: d.language, hyphenate: false, ligatures: false)
#set par(leading: if japanese { 0.65em } else { 0.55em }, spacing: 0.9em)
#set page(
  paper: "a4",
  margin: (x: 17mm, top: 22mm, bottom: 20mm),
  header: text(7.5pt, fill: grey, {
    grid(
      columns: (1fr, auto),
      column-gutter: 1em,
      [#d.title · #d.subject],
      {
        if d.watermark != "" { text(fill: tones.note, weight: "bold", d.watermark + " · ") }
        text(fill: tones.at(d.tone), weight: "bold", d.status)
      },
    )
    v(-0.4em)
    line(length: 100%, stroke: hairline)
  }),
  footer: context text(7.5pt, fill: grey, {
    d.numbered
    h(1fr)
    if d.warning != "" { d.warning + h(1fr) }
    d.page_of.replace("{page}", counter(page).display()).replace("{pages}", str(counter(page).final().first()))
    if d.translated != "" { block(above: 0.7em, text(6.5pt, d.translated)) }
  }),
  foreground: if d.watermark != "" {
    rotate(-52deg, text(if japanese { 72pt } else { 88pt }, weight: "bold", fill: tones.note.transparentize(91%), d.watermark))
  },
)
#show heading.where(level: 1): set text(12pt)
#show heading.where(level: 2): set text(9.5pt)
#show heading: set block(above: 1.4em, below: 0.7em)

#for file in json(bytes(sys.inputs.attached)) {
  pdf.attach(
    file.name,
    read(file.path, encoding: none),
    relationship: file.relationship,
    mime-type: file.media_type,
    description: file.description,
  )
}

// A long unbroken word, such as a scanned serial, may wrap anywhere rather than run off the page.
// A measurement's name stays whole, so that it can be searched for.
#let long-word = regex("[^\s\p{Han}\p{Hiragana}\p{Katakana}ー、。（）「」：；]{27,}")
#let wrapped(words) = if words.contains(long-word) {
  show long-word: it => if it.text.contains(regex("^[a-z0-9(]+(_[a-z0-9]+)+[);,]*$")) and it.text.len() < 45 { it } else {
    it.text.clusters().chunks(4).map(part => box(part.join())).join()
  }
  words
} else { words }

#let cell(c) = if type(c) == str { wrapped(c) } else if c.kind == "page" {
  context if c.anchor == "" { str(counter(page).final().first() + c.past_end) } else {
    link(label(c.anchor), str(locate(label(c.anchor)).page()))
  }
} else {
  text(fill: tones.at(c.tone, default: ink), weight: if c.strong { "bold" } else { "regular" }, wrapped(c.text))
  if c.under != "" { linebreak() + text(7pt, fill: grey, c.under) }
}

#let sketch(b) = layout(page-size => {
  let (width, height) = (page-size.width - 12mm, 17mm)
  let at(x, y) = (6mm + x * width, 5mm + (1 - y) * height)
  let centred(x, dy, words) = place(dx: at(x, 0).first() - 2cm, dy: dy, box(width: 4cm, align(center, words)))
  set text(6.5pt, fill: grey)
  block(width: 100%, height: height + 11mm, {
    for (x, name) in b.marks {
      place(line(start: at(x, 1.08), end: at(x, -0.08), stroke: (paint: grey, thickness: 0.3pt, dash: "dotted")))
      centred(x, 0.5mm, name)
    }
    for (i, points) in b.wires.enumerate() {
      let (first, ..rest) = points.map(p => at(..p))
      let stroke = (paint: wire-colours.at(calc.rem(i, 6)), thickness: 0.8pt, join: "round")
      place(curve(stroke: stroke, curve.move(first), ..rest.map(p => curve.line(p))))
    }
    for (x, figure) in b.ticks { centred(x, height + 7.5mm, figure) }
  })
  block(above: 0.4em, {
    for (i, name) in b.names.enumerate() {
      box(line(length: 4mm, stroke: 1.2pt + wire-colours.at(calc.rem(i, 6))), baseline: -2pt) + [ #name] + h(1.2em)
    }
    b.note
  })
})

#let show-block(b) = if b.kind == "masthead" {
  grid(
    columns: (auto, 1fr, auto),
    column-gutter: (1em, if b.logo == "" { 0em } else { 1em }),
    [#text(if d.title.clusters().len() > 26 { 14pt } else { 17pt }, weight: "bold", d.title) #v(-0.7em) #d.numbered],
    align(right)[#strong(wrapped(d.author)) \ #wrapped(b.address)],
    if b.logo != "" { image(b.logo, width: b.logo_mm * 1mm) },
  )
} else if b.kind == "banner" {
  let colour = tones.at(d.tone)
  block(width: 100%, above: 1.3em, stroke: 1.2pt + colour, grid(
    columns: (auto, 1fr),
    align: horizon,
    inset: 11pt,
    fill: (x, _) => if x == 0 { colour },
    text(if d.status.clusters().len() > if japanese { 4 } else { 7 } { 15pt } else { 22pt }, weight: "bold", fill: white, d.status),
    [#text(11pt, weight: "bold", wrapped(b.subject)) \ #wrapped(b.text)],
  ))
} else if b.kind == "notice" {
  let colour = tones.at(b.tone)
  block(width: 100%, inset: 6pt, spacing: 0.6em, fill: colour.lighten(92%), stroke: (left: 2.5pt + colour), wrapped(b.text))
} else if b.kind == "heading" {
  let body = heading(level: b.level, if b.badge == none { cell(b.text) } else {
    [#cell(b.text) #h(1fr) #text(7.5pt, cell(b.badge))]
  })
  if b.anchor == "" { body } else [#body#label(b.anchor)]
} else if b.kind == "paragraph" {
  set text(7pt, fill: grey) if b.small
  block(width: 100%, sticky: b.sticky, align(if b.centred { center } else { left }, cell(b.text)))
} else if b.kind == "facts" {
  set text(7.5pt) if b.small
  block(sticky: b.sticky, grid(columns: (1fr,) * b.columns.len(), column-gutter: 2em, ..b.columns.map(pairs => grid(
    columns: (auto, 1fr),
    column-gutter: 1em,
    row-gutter: 0.65em,
    ..pairs.map(((name, value)) => (text(fill: grey, name), cell(value))).flatten(),
  ))))
} else if b.kind == "table" {
  if b.title != "" { block(above: 1.4em, below: 0.6em, sticky: true, strong(b.title)) }
  set text(b.size * 1pt)
  block(breakable: b.rows.len() > 4, table(
    columns: b.widths.map(share => if share == 0 { auto } else { share * 1fr }),
    align: (x, _) => if x in b.right { right } else { left },
    stroke: (_, _) => (bottom: hairline),
    inset: (left: 4pt, right: if b.widths.sum() == 0 and b.size > 7 { 10pt } else { 4pt }, y: b.size * 0.4pt),
    fill: (_, y) => if y == 0 { pale } else if b.tints.at(y - 1) != "" { tones.at(b.tints.at(y - 1)).lighten(91%) },
    table.header(..b.columns.map(name => text(calc.min(7.5, b.size) * 1pt, weight: "bold", name))),
    ..b.rows.flatten().map(c => table.cell(breakable: type(c) == str and c.len() > 400, cell(c))),
  ))
  if b.note != "" { block(above: 0.6em, text(7.5pt, fill: grey, b.note)) }
} else if b.kind == "plot" {
  block(breakable: false, above: 1.1em, image(bytes(sys.inputs.at(b.input)), format: "svg", width: 100%))
} else if b.kind == "sketch" {
  block(breakable: false, sketch(b))
} else if b.kind == "boxes" {
  block(breakable: false, grid(
    columns: (1fr,) * b.boxes.len(),
    column-gutter: 0.8em,
    inset: 5pt,
    stroke: hairline,
    ..b.boxes.map(((capacity, lines)) => {
      text(7.5pt, weight: "bold", capacity)
      for words in lines { block(above: 0.6em, text(7pt, wrapped(words))) }
      block(height: 5mm, spacing: 0.6em)
    }),
    ..(text(6.5pt, fill: grey, b.caption),) * b.boxes.len(),
  ))
} else if b.kind == "together" {
  block(breakable: false, above: 1.4em, [#metadata(none)<together>] + b.blocks.map(show-block).join())
} else if b.kind == "end of page one" {
  // The break must not depend on its own place, or the layout would never settle.
  context if query(<together>).first().location().page() == 1 { pagebreak(weak: true) }
} else { panic(b.kind) }

#for b in d.blocks { show-block(b) }
