//! A scenario's `data`: text with placeholders such as `{random 1-1000}`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use fastrand::Rng;
use foo_protocol_proxy::config::toml_reader::Document;

use super::RequestId;
use super::line_file::LineFile;
use crate::flags::values::span;
use crate::flags::{DATA_BYTES_MAX, Span};

const NUMBER_BYTES_MAX: usize = 20;

const PLACEHOLDERS: &str = "the placeholders are {client}, {seq}, {random 1-1000}, {list a,b,c} and \
                            {file NAME}, and a brace is written as {{ or }}";

#[derive(Debug)]
pub struct Template(Vec<Part>);

#[derive(Debug)]
enum Part {
    Text(String),
    Client,
    Seq,
    Random(Span<u64>),
    /// A list, or the lines of a file.
    OneOf(Arc<LineFile>),
}

/// The files that a scenario names. Each is read once, however often it is named.
#[derive(Debug)]
pub struct ValueFiles<'a> {
    scenario: &'a Document,
    loaded: HashMap<PathBuf, Arc<LineFile>>,
}

impl Template {
    pub fn parse(mut text: &str, files: &mut ValueFiles) -> Result<Self, String> {
        if text.contains(['\r', '\n']) {
            return Err("a request is one line, so its Data cannot hold a line break".into());
        }
        let (mut parts, mut literal) = (Vec::new(), String::new());
        while let Some(brace) = text.find(['{', '}']) {
            literal += &text[..brace];
            text = &text[brace..];
            if text.starts_with("{{") || text.starts_with("}}") {
                literal += &text[..1];
                text = &text[2..];
                continue;
            }
            let placeholder = text.strip_prefix('{').and_then(|rest| rest.split_once('}'));
            let (inside, rest) =
                placeholder.ok_or_else(|| format!("a brace has no partner; {PLACEHOLDERS}"))?;
            parts.extend([Part::Text(std::mem::take(&mut literal)), Part::parse(inside, files)?]);
            text = rest;
        }
        parts.push(Part::Text(literal + text));
        parts.retain(|part| !matches!(part, Part::Text(text) if text.is_empty()));
        let template = Self(parts);
        if template.bytes_max() > DATA_BYTES_MAX {
            return Err("it can grow to more than 16 MiB".into());
        }
        Ok(template)
    }

    #[inline]
    pub fn fill_in(&self, id: RequestId, random: &mut Rng, data: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        for part in &self.0 {
            data.extend_from_slice(match part {
                Part::Text(text) => text.as_bytes(),
                Part::Client => digits.format(id.client + 1).as_bytes(),
                Part::Seq => digits.format(id.seq).as_bytes(),
                Part::Random(range) => {
                    digits.format(random.u64(range.least..=range.most)).as_bytes()
                }
                Part::OneOf(values) => values.get(random.usize(..values.len())),
            });
        }
    }

    pub fn bytes_max(&self) -> usize {
        let bytes_max = |part: &Part| match part {
            Part::Text(text) => text.len(),
            Part::Client | Part::Seq | Part::Random(_) => NUMBER_BYTES_MAX,
            Part::OneOf(values) => values.bytes_max(),
        };
        self.0.iter().map(bytes_max).sum()
    }

    pub fn names_client(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Client))
    }
}

impl Part {
    /// `inside` is what stands between the braces.
    fn parse(inside: &str, files: &mut ValueFiles) -> Result<Self, String> {
        let (name, argument) = inside.trim().split_once(' ').unwrap_or((inside.trim(), ""));
        match (name, argument.trim()) {
            ("client", "") => Ok(Self::Client),
            ("seq", "") => Ok(Self::Seq),
            ("random", range) => {
                let expected =
                    || "{random} needs a range of whole numbers, as in 1-1000".to_owned();
                let range =
                    Some(range).filter(|it| it.contains(['-', '.'])).ok_or_else(expected)?;
                span(range, |end| end.parse().map_err(|_| expected())).map(Self::Random)
            }
            ("list", values) if !values.is_empty() => {
                let values = values.split(',').map(|value| value.trim().as_bytes());
                Ok(Self::OneOf(Arc::new(LineFile::of_entries(values))))
            }
            ("file", name) if !name.is_empty() => files.load(name).map(Self::OneOf),
            _ => Err(format!("{{{inside}}} is not understood; {PLACEHOLDERS}")),
        }
    }
}

impl<'a> ValueFiles<'a> {
    pub fn new(scenario: &'a Document) -> Self {
        Self { scenario, loaded: HashMap::new() }
    }

    pub fn checksum(&self) -> u32 {
        self.loaded.values().map(|file| file.checksum()).fold(0, u32::wrapping_add)
    }

    fn load(&mut self, name: &str) -> Result<Arc<LineFile>, String> {
        let path = self.scenario.beside(name);
        if !self.loaded.contains_key(&path) {
            let file = LineFile::of_values(&path).map_err(|error| format!("{error:#}"))?;
            self.loaded.insert(path.clone(), Arc::new(file));
        }
        Ok(Arc::clone(&self.loaded[&path]))
    }
}
