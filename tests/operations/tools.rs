//! Other people's programs, which a host may lack.

use std::path::{Path, PathBuf};

use crate::support::{Launch, need_tool};

/// How to start a program. It ends the test if the program is not installed.
pub fn tool(name: &'static str) -> Launch {
    need_tool(name);
    Launch::bare().of_program(name)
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
