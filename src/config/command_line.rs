//! Makes clap read a command line as Go's `flag` package does, and complain in one line.

use std::env;
use std::ffi::OsString;

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use clap_complete::Shell;

use crate::text::printable;

/// The reason why the program exits without running anything.
#[derive(Debug, PartialEq, Eq)]
pub enum EarlyExit {
    /// The help, the version or a completion script was asked for, and this is it.
    Info(String),
    /// The command line or the file is wrong, and this line says how.
    UsageError(String),
}

/// `arguments` start with the program's name.
pub fn parse(command: Command, arguments: Vec<OsString>) -> Result<ArgMatches, EarlyExit> {
    let completions = Arg::new("completions")
        .long("completions")
        .value_name("SHELL")
        .value_parser(value_parser!(Shell))
        .help("Print a script that completes these flags");
    let mut command = command.arg(completions).args_override_self(true).mut_args(|arg| {
        let takes_value = arg.get_action().takes_values();
        // A template that had nothing to fill in leaves a variable empty, and means it unset.
        let is_empty = arg.get_env().and_then(env::var_os).is_some_and(|value| value.is_empty());
        let arg = arg.allow_hyphen_values(takes_value).hide_env_values(true);
        if is_empty { arg.env(None) } else { arg }
    });
    let arguments = with_double_dashes(&command, arguments);
    if let Some(script) = completion_script(&command, &arguments) {
        return Err(EarlyExit::Info(script));
    }
    command.try_get_matches_from_mut(arguments).map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion => EarlyExit::Info(error.to_string()),
        _ => EarlyExit::UsageError(in_one_line(&command, &error)),
    })
}

/// Like the help, it needs no subcommand.
fn completion_script(command: &Command, arguments: &[OsString]) -> Option<String> {
    let matches =
        command.clone().subcommand_required(false).try_get_matches_from(arguments).ok()?;
    let (&shell, mut script) = (matches.get_one::<Shell>("completions")?, Vec::new());
    let name = command.get_name();
    clap_complete::generate(shell, &mut command.clone(), name, &mut script);
    // For bash, clap_complete 4.6 spells the name's hyphen in two ways, and so finds no subcommand.
    let (wrong, right) = (name.replace('-', "__subcmd__"), name.replace('-', "__"));
    Some(String::from_utf8_lossy(&script).replace(&wrong, &right))
}

/// Turns `-flag` into `--flag`, except where it is the value of the flag before it. As in Go, a flag
/// with one dash replaces what it was given earlier, even if it takes a list. `-c100` stays a short
/// flag with its value.
fn with_double_dashes(command: &Command, arguments: Vec<OsString>) -> Vec<OsString> {
    let mut rest = arguments.into_iter();
    // Each word, with the flag that it is or is the value of.
    let mut words = Vec::from_iter(rest.next().map(|program| (None, program)));
    while let Some(mut word) = rest.next() {
        let has_one_dash = matches!(word.as_encoded_bytes(), [b'-', b'a'..=b'z', b'a'..=b'z', ..]);
        if has_one_dash {
            word = [OsString::from("-"), word].into_iter().collect();
        }
        let text = word.to_string_lossy();
        let named = text.strip_prefix("--").and_then(|it| flag(command, it.split('=').next()?));
        let action = named.map(Arg::get_action);
        let awaits_value = action.is_some_and(ArgAction::takes_values) && !text.contains('=');
        if has_one_dash && matches!(action, Some(ArgAction::Append)) {
            words.retain(|&(earlier, _)| earlier != named);
        }
        words.push((named, word));
        words.extend(rest.by_ref().take(awaits_value.into()).map(|value| (named, value)));
    }
    words.into_iter().map(|(_, word)| word).collect()
}

fn in_one_line(command: &Command, error: &clap::Error) -> String {
    let context = |kind| error.get(kind).map(ToString::to_string);
    let value = context(ContextKind::InvalidValue).unwrap_or_default();
    let text = error.to_string().replacen(&value, &value.escape_debug().to_string(), 1);
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let lines =
        lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"));
    let line = lines.collect::<Vec<_>>().join(" ").replace(" tip: ", "; ");
    let line = printable(line.trim_start_matches("error: "));

    // Whoever forgot that a variable is set would look for the flag in vain.
    let variable = context(ContextKind::InvalidArg).and_then(|usage| {
        let variable = flag(command, usage.strip_prefix("--")?.split(' ').next()?)?.get_env()?;
        let set = env::var(variable).ok()?;
        (set == value || set.split(',').any(|item| item == value)).then_some(variable)
    });
    match variable {
        Some(variable) => format!("{}: {line}", variable.display()),
        None => line,
    }
}

fn flag<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    command.get_arguments().find(|arg| arg.get_long() == Some(name))
}
