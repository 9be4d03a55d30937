//! How a counter is declared: one row gives its Rust name, its JSON key and its metric.

use enum_map::Enum;

/// An enum of counters, made by [`declare_counts`].
pub trait Declared: Enum + Copy + PartialEq {
    /// Its key in `/stats` and in the recovery file.
    fn key(self) -> &'static str;

    fn metric(self) -> MetricSpec;
}

/// A counter's series in Prometheus. Several counters may share a name, and differ in a label.
#[derive(Clone, Copy, Debug)]
pub struct MetricSpec {
    /// Without its `_total`.
    pub name: &'static str,
    pub help: &'static str,
    pub label: Option<(&'static str, &'static str)>,
}

impl MetricSpec {
    pub const fn new(name: &'static str, help: &'static str) -> Self {
        Self { name, help, label: None }
    }

    pub const fn with(self, label: &'static str, value: &'static str) -> Self {
        Self { label: Some((label, value)), ..self }
    }
}

/// Makes a [`Declared`] enum from rows of the form `Variant: "key", metric;`.
macro_rules! declare_counts {
    ($(#[$doc:meta])* $name:ident {
        $($(#[$row_doc:meta])* $variant:ident: $key:literal, $metric:expr;)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, enum_map::Enum)]
        pub enum $name {
            $($(#[$row_doc])* $variant,)*
        }

        impl $crate::stats::declare::Declared for $name {
            fn key(self) -> &'static str {
                match self {
                    $(Self::$variant => $key,)*
                }
            }

            fn metric(self) -> $crate::stats::declare::MetricSpec {
                match self {
                    $(Self::$variant => $metric,)*
                }
            }
        }
    };
}

pub(super) use declare_counts;
