//! All of `proxy/` once more. `support::engine` knows this suite by its name.

include!("proxy/main.rs");
