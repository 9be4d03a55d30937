//! A text file with one entry on each line: the requests of `--requests`, or a scenario's values.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use foo_protocol_proxy::text::{decode_text, read_at_most};
use foo_protocol_proxy::wire::{Kind, Line};

use crate::flags::DATA_BYTES_MAX;
use crate::lines::split_message;

const FILE_BYTES_MAX: u64 = 256 << 20;

/// The entries lie end to end, so a file of millions takes little more than its own size. There is
/// at least one.
#[derive(Debug)]
pub struct LineFile {
    bytes: Vec<u8>,
    /// Where each entry starts, and then where the last one ends.
    bounds: Vec<u32>,
}

impl LineFile {
    /// Reads the Data of requests. The file may be a capture: a REQ gives its Data, and a reply is
    /// skipped.
    pub fn of_requests(path: &Path) -> Result<Self> {
        Self::read(path, "request", |line| match Line::of(&[line, b"\n"].concat()) {
            Line::Message { kind: Kind::Req, .. } => Some(split_message(line).1),
            Line::Message { .. } => None,
            Line::Invalid => Some(line),
        })
    }

    pub fn of_values(path: &Path) -> Result<Self> {
        Self::read(path, "value", |line| Some(line))
    }

    /// There has to be an entry.
    pub fn of_entries<'a>(entries: impl Iterator<Item = &'a [u8]>) -> Self {
        let (mut bytes, mut bounds) = (Vec::new(), vec![0]);
        for entry in entries {
            bytes.extend_from_slice(entry);
            bounds.push(bytes.len() as u32);
        }
        Self { bytes, bounds }
    }

    pub fn len(&self) -> usize {
        self.bounds.len() - 1
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.bounds[index] as usize..self.bounds[index + 1] as usize]
    }

    pub fn bytes_max(&self) -> usize {
        self.entries().map(<[u8]>::len).max().unwrap_or(0)
    }

    /// It is the same however the file was saved.
    pub fn checksum(&self) -> u32 {
        let parts = self.entries().flat_map(|entry| [entry, b"\n"]);
        parts.fold(0, crc32c::crc32c_append)
    }

    fn entries(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|index| self.get(index))
    }

    fn read(path: &Path, what: &str, entry_of: fn(&[u8]) -> Option<&[u8]>) -> Result<Self> {
        let read = || {
            let text = decode_text(&read_at_most(path, FILE_BYTES_MAX)?)?;
            ensure!(
                !text.contains('\0'),
                "it has NUL bytes, so it is binary, or UTF-16 with no byte-order mark"
            );
            // Files that were joined have a byte-order mark at the start of each part.
            let lines = text.split(['\r', '\n']).map(|line| line.trim_start_matches('\u{feff}'));
            let lines = lines.filter(|line| !line.trim_ascii().is_empty());
            let file = Self::of_entries(lines.filter_map(|line| entry_of(line.as_bytes())));
            ensure!(file.len() > 0, "it holds no {what}");
            ensure!(file.bytes_max() <= DATA_BYTES_MAX, "it has a line of more than 16 MiB");
            Ok(file)
        };
        read().with_context(|| format!("cannot read {path:?}"))
    }
}
