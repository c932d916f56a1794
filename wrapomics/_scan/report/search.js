// Find samples, labels and genes by what people type or paste: in any case, in quotes, several at once, or with another version.
const flagCounts = unpack(study.measures.find(({ key }) => key === "n_flagged").values);
const unquoted = (text) => text.trim().replace(/^['"‘“„`]+|['"’”`]*[.,;]?$/g, "").replace(/\\(['\\])/g, "$1");
const unversioned = (name) => name.replace(/^([a-z_]+\d{4,})\.\d+(_par_y)?$/, "$1");
// The ways in which a text may be a name, from the surest down. A protein group has several names.
const READINGS = [
  (name, text) => name === text,
  (name, text) => name.includes(text) && name.split(/\s*[;|]\s*/).includes(text),
  (name, text) => unversioned(name) === unversioned(text),
  (name, text) => text.endsWith("...") && name.startsWith(text.slice(0, -3)), // as a finding cuts a long name
];

// The positions of the items that a text names in its surest reading. Each of the `lists` has one name of every item.
function called(text, ...lists) {
  for (const typed of [text, unquoted(text)].map((each) => each.toLowerCase())) {
    for (const reading of READINGS) {
      const found = range(lists[0].length).filter((at) => lists.some((names) => reading(names[at].toLowerCase(), typed)));
      if (found.length) return found;
    }
  }
  return [];
}

// The samples of this name, or else those with this label, such as a donor's. Also returns words for them.
function samplesCalled(text) {
  const samples = called(text, study.samples);
  if (samples.length) return { samples, words: `The sample ${study.samples[samples[0]]}` };
  for (const { name, groups = [], codes } of study.columns) {
    const [group] = called(text, groups);
    if (group === undefined) continue;
    const members = range(n).filter((i) => codes[i] === group);
    return { samples: members, words: `The ${name} ${groups[group]}, with ${counted(members.length, "sample")},` };
  }
  return { samples };
}

const holds = (name, term) => name.toLowerCase().includes(unquoted(term).toLowerCase());

// A whole text if anything `isKnown` by it, and else its parts, which spaces or commas divide outside of quotes.
function termsOf(typed, isKnown) {
  const parts = typed.replace(/ and [\d,]+ more\.?$/, "").match(/'[^']+'|"[^"]+"|“[^”]+”|‘[^’]+’|[^\s,]+/g) ?? [];
  return (isKnown(typed) ? [typed] : parts.filter((part) => !["and", "or"].includes(part))).filter(unquoted);
}

// The samples that have a text in their names, or else in a label.
function samplesHolding(term) {
  const inName = range(n).filter((i) => holds(study.samples[i], term));
  const inLabel = () => range(n).filter((i) => study.columns.some(({ groups, codes }) => groups && holds(groups[codes[i]], term)));
  return inName.length ? inName : inLabel();
}

// The samples that any term names, or that hold it if it names none.
function searchSamples(typed) {
  const found = (term) => (samplesCalled(term).samples.length ? samplesCalled(term).samples : samplesHolding(term));
  return [...new Set(termsOf(typed, (text) => found(text).length).flatMap(found))];
}

// The identifiers and names of all genes, and what became of each. Of a very wide table, the page knows only the `listed` ones.
let geneIndex;
async function readGeneIndex(listed) {
  if (!study.genes) return listed;
  const packed = new Blob([unpack(study.genes, Uint8Array)]).stream();
  const index = await new Response(packed.pipeThrough(new DecompressionStream("deflate"))).json();
  return { ...index, names: index.names ?? index.ids };
}

// What a search of the listed `rows` asks for: the `samples` and the genes' `ids` that it names, `tests` of a row for its other
// terms, and `sentences` on what it names and on what is unknown.
function readSearch(typed, { ids, names, fates, texts }, rows) {
  const asked = { samples: [], ids: [], tests: [], sentences: [] };
  const described = (j) => (names[j] === ids[j] ? ids[j] : `${names[j]} (${ids[j].slice(0, 30)})`);
  const blanks = study.blanks?.names?.filter((_, at) => study.blanks.isBlank[at]) ?? [];
  function looseTest(term) {
    const samples = new Set(samplesHolding(term));
    return (row) => samples.has(row.place) || [row.sample, row.name, row.id].some((text) => holds(text, term));
  }
  const isKnown = (text) => samplesCalled(text).samples.length || called(text, ids, names).length || called(text, blanks).length || rows.some(looseTest(text));
  const terms = termsOf(typed, isKnown);
  for (const term of terms) {
    const [{ samples, words }, genes] = [samplesCalled(term), called(term, ids, names)];
    if (samples.length) asked.sentences.push(`${words} has ${counted(samples.reduce((sum, i) => sum + flagCounts[i], 0), "flagged value")}.`);
    if (fates) asked.sentences.push(...genes.slice(0, 3).map((j) => `${described(j)} was ${texts[fates[j]]}.`));
    if (genes.length > 3) asked.sentences.push(`${counted(genes.length - 3, "more gene")} of that name.`);
    // A number may be both a sample and a gene, and then either matches.
    if (samples.length && genes.length) asked.tests.push((row) => samples.includes(row.place) || genes.some((j) => ids[j] === row.id));
    else if (samples.length) asked.samples.push(...samples.map((i) => study.samples[i]));
    else if (genes.length) asked.ids.push(...genes.map((j) => ids[j]));
    else if (rows.some(looseTest(term))) asked.tests.push(looseTest(term));
    else if (called(term, blanks).length) asked.sentences.push(`${unquoted(term)} is a blank, so its values were not tested.`);
    else if (fates && n === study.nSamples && !samplesHolding(term).length) asked.sentences.push(`This report knows no gene, sample or label called “${unquoted(term)}”.`);
    else asked.sentences.push(`No listed value matches “${unquoted(term)}”.`);
  }
  if (terms.length && !asked.samples.length && !asked.ids.length && !asked.tests.length) asked.tests.push(() => false);
  return asked;
}
