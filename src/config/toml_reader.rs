//! Walks a TOML document, and keeps track of where each value stands and which keys were asked for.
//! The config file and the load test's scenarios are read with it.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::text::{decode_text, read_at_most};

/// The result of reading a value. An error is one line: the file, the line and the cause.
pub type Read<T> = Result<T, String>;

const FILE_BYTES_MAX: u64 = 1 << 20;
const NAME_CHARS_MAX: usize = 100;

#[derive(Debug)]
pub struct Document {
    pub path: PathBuf,
    pub text: String,
}

/// One value of a document, with its key and its position.
#[derive(Clone, Copy, Debug)]
pub struct Value<'a> {
    document: &'a Document,
    pub key: &'a str,
    offset: usize,
    value: &'a DeValue<'a>,
}

/// A table that remembers which keys were asked for, so that it can refuse the others.
#[derive(Debug)]
pub struct Table<'a> {
    pub whole: Value<'a>,
    entries: Vec<Value<'a>>,
    known_keys: Vec<String>,
}

impl Document {
    pub fn read(path: &Path) -> Read<Self> {
        let cannot_read = |cause: &dyn Display| format!("cannot read {}: {cause}", path.display());
        let bytes = read_at_most(path, FILE_BYTES_MAX).map_err(|cause| cannot_read(&cause))?;
        let text = decode_text(&bytes).map_err(|cause| cannot_read(&cause))?;
        Ok(Self { path: path.into(), text })
    }

    pub fn parse(&self) -> Read<DeValue<'_>> {
        let table = DeTable::parse(&self.text).map_err(|error| {
            let place = self.place(error.span().map_or(0, |span| span.start));
            format!("{place}: {}", error.message().replace('\n', "; "))
        })?;
        Ok(DeValue::Table(table.into_inner()))
    }

    pub fn top<'a>(&'a self, parsed: &'a DeValue<'a>) -> Read<Table<'a>> {
        Value { document: self, key: "", offset: 0, value: parsed }.table()
    }

    /// A path in the file is relative to the file.
    pub fn beside(&self, path: impl AsRef<Path>) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }

    fn line(&self, offset: usize) -> usize {
        1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }

    fn place(&self, offset: usize) -> String {
        format!("{}:{}", self.path.display(), self.line(offset))
    }
}

impl<'a> Value<'a> {
    pub fn line(self) -> usize {
        self.document.line(self.offset)
    }

    pub fn place(self) -> String {
        self.document.place(self.offset)
    }

    /// What is wrong here, with no key in front.
    pub fn fault(self, cause: impl Display) -> String {
        format!("{}: {cause}", self.place())
    }

    pub fn invalid(self, cause: impl Display) -> String {
        match self.scalar() {
            Some(text) => {
                self.fault(format_args!("invalid value {text:?} for `{}`: {cause}", self.key))
            }
            None => self.fault(format_args!("invalid value for `{}`: {cause}", self.key)),
        }
    }

    pub fn text(self) -> Read<&'a str> {
        self.value.as_str().ok_or_else(|| self.invalid("it needs a string in quotes"))
    }

    /// A string, a number or a boolean, as a flag would spell it.
    fn scalar(self) -> Option<String> {
        match self.value {
            DeValue::String(text) => Some(text.to_string()),
            DeValue::Integer(number) => {
                i128::from_str_radix(number.as_str(), number.radix()).ok().map(|it| it.to_string())
            }
            DeValue::Float(number) => Some(number.as_str().into()),
            DeValue::Boolean(switch) => Some(switch.to_string()),
            DeValue::Datetime(_) | DeValue::Array(_) | DeValue::Table(_) => None,
        }
    }

    pub fn parse<T, E: Display>(self, parser: impl FnOnce(&str) -> Result<T, E>) -> Read<T> {
        let text = self.scalar().ok_or_else(|| self.invalid("it needs one string or number"))?;
        parser(&text).map_err(|cause| self.invalid(cause))
    }

    pub fn switch(self) -> Read<bool> {
        self.value.as_bool().ok_or_else(|| self.invalid("it needs true or false, with no quotes"))
    }

    pub fn path(self) -> Read<PathBuf> {
        match self.text()? {
            "" => Err(self.invalid("it needs a path")),
            path => Ok(self.document.beside(path)),
        }
    }

    pub fn one_of<T: Clone>(self, choices: &[(&str, T)]) -> Read<T> {
        self.parse(|text| {
            let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
            let names = || choices.iter().map(|&(name, _)| name).collect::<Vec<_>>().join(", ");
            chosen.map(|(_, it)| it.clone()).ok_or_else(|| format!("it is one of {}", names()))
        })
    }

    /// For a name that will show in the stats and the log.
    pub fn check_name(self, name: &str) -> Read<String> {
        if (1..=NAME_CHARS_MAX).contains(&name.chars().count()) && !name.contains(char::is_control)
        {
            return Ok(name.into());
        }
        Err(self
            .fault(format_args!("a name has 1 to {NAME_CHARS_MAX} characters, and no control one")))
    }

    /// Never empty. One value counts as a list of one.
    pub fn list(self) -> Read<Vec<Self>> {
        match self.value.as_array() {
            None => Ok(vec![self]),
            Some(items) if items.is_empty() => Err(self.invalid("the list is empty")),
            Some(items) => {
                Ok(items.iter().map(|item| self.child(self.key, item.span().start, item)).collect())
            }
        }
    }

    pub fn each<T, C: FromIterator<T>>(self, read: impl FnMut(Self) -> Read<T>) -> Read<C> {
        self.list()?.into_iter().map(read).collect()
    }

    pub fn table(self) -> Read<Table<'a>> {
        let table = self.value.as_table().ok_or_else(|| self.invalid("it needs a table"))?;
        let entries =
            table.iter().map(|(key, value)| self.child(key.get_ref(), key.span().start, value));
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by_key(|entry| entry.offset);
        Ok(Table { whole: self, entries, known_keys: Vec::new() })
    }

    fn child(self, key: &'a str, offset: usize, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { document: self.document, key, offset, value: value.get_ref() }
    }
}

impl<'a> Table<'a> {
    pub fn get(&mut self, key: &str) -> Option<Value<'a>> {
        self.known_keys.push(key.into());
        self.entries.iter().copied().find(|entry| entry.key == key)
    }

    /// Takes all the keys that are left, and refuses any other. It comes before any check for what
    /// is missing, since a misspelt key is the likelier cause.
    pub fn finish<const N: usize>(mut self, keys: [&str; N]) -> Read<[Option<Value<'a>>; N]> {
        let values = keys.map(|key| self.get(key));
        match self.entries.iter().find(|entry| !self.is_taken(entry.key)) {
            None => Ok(values),
            Some(stray) => Err(stray.fault(format_args!(
                "unknown key `{}`; the keys here are {}",
                stray.key.escape_debug(),
                self.known_keys.join(", "),
            ))),
        }
    }

    pub fn is_taken(&self, key: &str) -> bool {
        self.known_keys.iter().any(|known| known == key)
    }

    pub fn has(&self, key: &str) -> bool {
        self.entries.iter().any(|entry| entry.key == key)
    }

    /// For a table whose keys are the user's own names.
    pub fn into_entries(self) -> Vec<Value<'a>> {
        self.entries
    }
}
