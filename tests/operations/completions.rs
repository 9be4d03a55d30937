//! `--completions` and `--version`, in both programs.

use std::fs;

use crate::support::Launch;
use crate::tools::tool;

const PROXY: &str = env!("CARGO_BIN_EXE_foo-proxy");
const LOAD_TEST: &str = env!("CARGO_BIN_EXE_foo-loadtest");

fn answer(program: &'static str, arguments: &str) -> String {
    Launch::bare().of_program(program).with(arguments).spawn().succeed().stdout
}

#[test]
fn both_programs_know_their_version_and_every_shell() {
    for (program, name, flag) in
        [(PROXY, "foo-proxy", "forward"), (LOAD_TEST, "foo-loadtest", "rate")]
    {
        assert_eq!(answer(program, "--version"), format!("{name} {}\n", env!("CARGO_PKG_VERSION")));
        for shell in ["bash", "zsh", "fish", "elvish", "powershell"] {
            let script = answer(program, &format!("--completions {shell}"));
            assert!(script.contains(name) && script.contains(flag), "{name} in {shell}");
        }
        let line = Launch::bare().of_program(program).with("--completions csh").fail(2);
        assert!(line.contains("possible values: bash"), "{line}");
    }
}

#[test]
fn bash_completes_flags_and_their_values() {
    let bash = tool("bash");
    for (program, line, completion) in [
        (PROXY, "foo-proxy --log-f", "--log-format\n"),
        (PROXY, "foo-proxy --engine ep", "epoll\n"),
        (LOAD_TEST, "foo-loadtest me", "merge\n"),
        (LOAD_TEST, "foo-loadtest run --find", "--find-max-rate\n"),
    ] {
        let press_tab = format!(
            r#"COMP_WORDS=({line}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            function=$(complete -p "$COMP_WORDS" | sed 's/.*-F \([^ ]*\).*/\1/')
            "$function" "$COMP_WORDS" "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"
            echo "${{COMPREPLY[@]}}""#
        );
        fs::write(bash.path("tab"), answer(program, "--completions bash") + &press_tab).unwrap();
        assert_eq!(bash.clone().with("tab").spawn().succeed().stdout, completion, "{line}");
    }
}
