//! `--scenario FILE`: a weighted mix of named requests. `docs/load-test-reference.md` has its format.

use std::path::Path;

use anyhow::{Result, anyhow};
use fastrand::Rng;
use foo_protocol_proxy::config::toml_reader::{Document, Read, Value};

use super::template::{Template, ValueFiles};
use super::{Expect, RequestId, RequestKind};
use crate::report::BREAKDOWNS_MAX;

const VERSION: &str = "1";
const WEIGHT_MAX: f64 = 1e9;

#[derive(Debug, Default)]
pub struct Scenario {
    templates: Vec<Template>,
    /// For each template, its weight plus the weights of those before it.
    weight_sums: Vec<f64>,
    checksum: u32,
}

impl Scenario {
    pub fn load(path: &Path) -> Result<(Self, Vec<RequestKind>)> {
        Document::read(path).and_then(|document| Self::read(&document)).map_err(|it| anyhow!(it))
    }

    /// Draws a request and appends its Data. Returns the index of its kind.
    #[inline]
    pub fn compose(&self, id: RequestId, mut random: Rng, data: &mut Vec<u8>) -> usize {
        let (total, earlier) = self.weight_sums.split_last().expect("there is a request");
        let drawn = random.f64() * total;
        let kind = earlier.partition_point(|&sum| sum <= drawn);
        self.templates[kind].fill_in(id, &mut random, data);
        kind
    }

    pub fn data_bytes_max(&self) -> usize {
        self.templates.iter().map(Template::bytes_max).max().unwrap_or(0)
    }

    pub fn always_names_client(&self) -> bool {
        self.templates.iter().all(Template::names_client)
    }

    /// It covers what is sent and how often, so a comment or a new name leaves it as it is.
    pub fn checksum(&self) -> u32 {
        self.checksum
    }

    fn read(document: &Document) -> Read<(Self, Vec<RequestKind>)> {
        let parsed = document.parse()?;
        let mut top = document.top(&parsed)?;
        // A newer file is likely to have keys that are unknown here, and this is the better cause.
        top.get("version").map(|version| version.parse(known_version)).transpose()?;
        let whole = top.whole;
        let [requests] = top.finish(["request"])?;
        let requests = requests.ok_or_else(|| whole.fault("the file has no [[request]]"))?;
        let (mut scenario, mut kinds) = (Self::default(), Vec::new());
        let mut files = ValueFiles::new(document);
        for entry in requests.list()? {
            if kinds.len() == BREAKDOWNS_MAX {
                return Err(entry.fault(format_args!("there may be {BREAKDOWNS_MAX} requests")));
            }
            kinds.push(scenario.add(entry, &kinds, &mut files)?);
        }
        if scenario.weight_sums.last() == Some(&0.0) {
            return Err(requests.fault("every request has weight 0, so none can be sent"));
        }
        scenario.checksum = scenario.checksum.wrapping_add(files.checksum());
        Ok((scenario, kinds))
    }

    fn add(
        &mut self,
        entry: Value,
        earlier: &[RequestKind],
        files: &mut ValueFiles,
    ) -> Read<RequestKind> {
        let [name, weight, data, expect] =
            entry.table()?.finish(["name", "weight", "data", "expect"])?;
        let (name, place) = match name {
            Some(name) => (name.check_name(name.text()?)?, name),
            None => (format!("request-{}", earlier.len() + 1), entry),
        };
        if earlier.iter().any(|kind| kind.name == name) {
            return Err(place.fault(format_args!("an earlier request is named {name:?} too")));
        }
        let weight = weight.map_or(Ok(1.0), |weight| weight.parse(parse_weight))?;
        let data = data.ok_or_else(|| entry.fault("a request needs `data`"))?;
        let text = data.text()?;
        self.templates.push(Template::parse(text, files).map_err(|cause| data.invalid(cause))?);
        self.weight_sums.push(self.weight_sums.last().unwrap_or(&0.0) + weight);
        self.checksum =
            crc32c::crc32c_append(self.checksum, format!("{weight} {text}\n").as_bytes());
        Ok(RequestKind { name, expect: expect.map(Expect::read).transpose()? })
    }
}

fn known_version(text: &str) -> Result<(), String> {
    if text == VERSION { Ok(()) } else { Err(format!("this program reads version {VERSION}")) }
}

fn parse_weight(text: &str) -> Result<f64, String> {
    let weight = text.parse().ok().filter(|weight| (0.0..=WEIGHT_MAX).contains(weight));
    weight.ok_or_else(|| format!("it needs a number from 0 to {WEIGHT_MAX}"))
}
