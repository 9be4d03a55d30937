//! Other people's programs, which a host may lack.

use std::env;
use std::path::{Path, PathBuf};

use crate::support::{Launch, skip};

/// If it is not installed, the test is said to have skipped.
pub fn tool(name: &'static str) -> Option<Launch> {
    let folders = env::var_os("PATH").unwrap_or_default();
    if !env::split_paths(&folders).any(|folder| folder.join(name).is_file()) {
        skip(&format!("{name} is not installed"));
        return None;
    }
    Some(Launch::bare().of_program(name))
}

fn deploy_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy").join(name)
}

/// A file of `deploy/`, with each text replaced by the one paired with it.
#[track_caller]
pub fn deploy_file(name: &str, changes: &[(&str, &str)]) -> String {
    let text = std::fs::read_to_string(deploy_path(name)).unwrap();
    changes.iter().fold(text, |text, (old, new)| {
        assert!(text.contains(old), "{name} has no {old:?}");
        text.replace(old, new)
    })
}
