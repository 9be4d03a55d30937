//! The flags that say how the built-in server answers. `run` takes them too.

use std::time::Duration;

use clap::Args;

use super::values::{Span, delay, length, positive_length, share};

// How a sound server answers.
#[derive(Clone, Copy, Debug, Args)]
pub struct Behaviour {
    /// The share of requests that the server refuses, as in 0.1 or 10%
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    pub nak_share: f64,

    /// How long the server holds a reply, or a range to draw from, as in 5ms or 1ms-20ms
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = delay)]
    pub delay: Span<Duration>,

    /// Have the server hold each reply up to 1 ms more, and let later ones overtake it
    #[arg(long)]
    pub out_of_order: bool,
}

// What the server does wrong on purpose.
#[derive(Clone, Copy, Debug, Default, Args)]
pub struct Faults {
    /// Have the server send no reply for this long, once
    #[arg(long, value_name = "TIME", value_parser = positive_length)]
    pub freeze: Option<Duration>,

    /// How long after the server's first request the freeze begins
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = length)]
    #[arg(requires = "freeze")]
    pub freeze_after: Duration,

    /// The share of the connections that freeze
    #[arg(long, value_name = "SHARE", default_value = "100%", value_parser = share)]
    #[arg(requires = "freeze")]
    pub freeze_share: f64,

    /// The share of requests that the server never answers
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    pub skip_share: f64,

    /// The share of requests that the server answers twice
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    pub repeat_share: f64,

    /// The share of requests whose reply has the right Seq, but the Data of another request
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    pub cross_share: f64,

    /// The share of requests that make the server reset their connection
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = share)]
    pub reset_share: f64,
}
