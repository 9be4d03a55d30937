//! What the unit tests share: fakes, the simulation and test certificates. None of it is built into
//! the programs. It may import any module, and only tests may import it.

mod certificates;
pub mod fake_driver;
mod foo_model;
mod network;
mod simulation;
mod tls_peers;

pub use self::certificates::Pki;
// Other crates include two of these files, which therefore take these names from their parent.
use crate::tls::Identity;
use crate::wire::{Kind, Line};
