// Lists, counts and sizes, as the page words them.

const NAMES_LISTED = 4;

const sum = (list, pick) => list.reduce((total, item) => total + pick(item), 0);
const plural = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
const byName = (one, other) => one.name.localeCompare(other.name, "en", { numeric: true });
const nameOf = (item) => item.name;

function groups(list, keyOf) {
  const found = new Map();
  for (const item of list) found.set(keyOf(item), [...found.get(keyOf(item)) ?? [], item]);
  return [...found.values()];
}

function scaled(value, units) {
  const [size, unit] = units.filter(([least], index) => index === 0 || value >= least).pop();
  const number = value / size;
  return `${number >= 100 ? Math.round(number) : Number(number.toPrecision(number >= 10 ? 3 : 2))}${unit}`;
}

const count = (value) => scaled(value, [[1, ""], [1e3, "k"], [1e6, "M"], [1e9, "G"]]);
const bytes = (value) => scaled(value, ["B", "KiB", "MiB", "GiB", "TiB"].map((unit, power) => [1024 ** power, ` ${unit}`]));
const time = (micros) => scaled(micros, [[1e3, " ms"], [1e6, " s"], [60e6, " min"], [3600e6, " h"], [86400e6, " d"]]);

const figure = (value, format) => (value === null ? html("td", "soft", "unknown") : html("td", value ? "" : "soft", format(value)));

function listed(names) {
  const shown = names.length > NAMES_LISTED + 1 ? [...names.slice(0, NAMES_LISTED), `${names.length - NAMES_LISTED} more`] : names;
  return new Intl.ListFormat("en-GB").format(shown);
}

// A data centre stands for its servers if all of them are meant.
function listedServers(names, { dcs }) {
  return listed(dcs.flatMap((dc) => {
    const meant = dc.servers.map(nameOf).filter((name) => names.includes(name));
    return meant.length > 1 && meant.length === dc.servers.length ? [`the servers of ${dc.name}`] : meant;
  }));
}
