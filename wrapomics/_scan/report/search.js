// Find samples, labels and genes by what people type or paste: in any case, in quotes, several at once, or with another version.
const flagCounts = unpack(study.measures.find(({ name }) => name === "Values flagged").values);
const unquoted = (text) => text.trim().replace(/^['"‘“„`]+|['"’”`]*[.,;]?$/g, "");
const unversioned = (name) => name.replace(/^([a-z_]+\d{4,})\.\d+(_par_y)?$/, "$1");
// The ways in which a text may be a name, from the surest down. A protein group has several names.
const READINGS = [
  (name, text) => name === text,
  (name, text) => name.includes(text) && name.split(/\s*[;|]\s*/).includes(text),
  (name, text) => unversioned(name) === unversioned(text),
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

// A whole text if it is a name, and else its parts, which spaces or commas divide outside of quotes.
const termsOf = (typed, isName) => (isName(typed) ? [typed] : typed.match(/'[^']+'|"[^"]+"|“[^”]+”|‘[^’]+’|[^\s,]+/g) ?? []);
const holds = (name, term) => name.toLowerCase().includes(unquoted(term).toLowerCase());

// The samples that any term names, or that have it in their names if it names none.
function searchSamples(typed) {
  const terms = termsOf(typed, (text) => samplesCalled(text).samples.length).filter(unquoted);
  const found = terms.map((term) => [samplesCalled(term).samples, range(n).filter((i) => holds(study.samples[i], term))].find((own) => own.length) ?? []);
  return [...new Set(found.flat())];
}

// The identifiers and names of all genes, and what became of each. Of a very wide table, the page knows only the `listed` ones.
let geneIndex;
async function readGeneIndex(listed) {
  if (!study.genes) return listed;
  const packed = new Blob([unpack(study.genes, Uint8Array)]).stream();
  const index = await new Response(packed.pipeThrough(new DecompressionStream("deflate"))).json();
  return { ...index, names: index.names ?? index.ids };
}

// What a search asks for: the `samples` and the genes' `ids` that it names, `sentences` on those, and `tests` of a row for other terms.
function readSearch(typed, { ids, names, fates, texts }) {
  const asked = { samples: [], ids: [], tests: [], sentences: [] };
  const described = (j) => (names[j] === ids[j] ? ids[j] : `${names[j]} (${ids[j].slice(0, 30)})`);
  for (const term of termsOf(typed, (text) => samplesCalled(text).samples.length || called(text, ids, names).length)) {
    const [{ samples, words }, genes] = [samplesCalled(term), called(term, ids, names)];
    if (samples.length) asked.sentences.push(`${words} has ${counted(samples.reduce((sum, i) => sum + flagCounts[i], 0), "flagged value")}.`);
    if (fates) asked.sentences.push(...genes.slice(0, 3).map((j) => `${described(j)} was ${texts[fates[j]]}.`));
    if (genes.length > 3) asked.sentences.push(`${counted(genes.length - 3, "more gene")} of that name.`);
    // A number may be both a sample and a gene, and then either matches.
    if (samples.length && genes.length) asked.tests.push((row) => samples.some((i) => study.samples[i] === row.sample) || genes.some((j) => ids[j] === row.id));
    else if (samples.length) asked.samples.push(...samples.map((i) => study.samples[i]));
    else if (genes.length) asked.ids.push(...genes.map((j) => ids[j]));
    else asked.tests.push((row) => [row.sample, row.name, row.id].some((text) => holds(text, term)));
  }
  return asked;
}
