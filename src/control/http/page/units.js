// Numbers as people read them. Each of these gives a dash for a value that is not known.

const known = (format) => (value) => (Number.isFinite(value) ? format(value) : "–");
const formatter = (options) => new Intl.NumberFormat("en", options).format;
const threeDigits = formatter({ maximumSignificantDigits: 3 });
const oneDecimal = formatter({ maximumFractionDigits: 1 });

function scaled(value, [unit, ...larger]) {
  if (value >= 999.5 && larger.length > 0) return scaled(value / 1000, larger);
  return threeDigits(value) + unit;
}

export const whole = known(formatter({ maximumFractionDigits: 0 }));
export const short = known((value) => scaled(value, ["", "k", "M", "G"]));
export const percent = known(formatter({ style: "percent", maximumSignificantDigits: 2 }));
export const micros = known((value) => scaled(value, [" µs", " ms", " s"]));
export const bytes = known((value) => scaled(value, [" B", " kB", " MB", " GB", " TB", " PB"]));
export const mebibytes = known((value) => oneDecimal(value / 2 ** 20));

export const age = known((seconds) => {
  const [days, hours, minutes] = [86400, 3600, 60].map((unit) => Math.floor(seconds / unit));
  if (days > 0) return `${days} d ${hours % 24} h`;
  if (hours > 0) return `${hours} h ${minutes % 60} min`;
  return minutes > 0 ? `${minutes} min` : `${Math.floor(seconds)} s`;
});
