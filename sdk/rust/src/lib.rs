//! Write a policy for the Weir MQTT broker, to be built for `wasm32-unknown-unknown`.
//!
//! A plugin is a type with a `new` function and one method for each hook that it has.
//! [`export!`] lists those methods, and gives their signatures.
//!
//! ```
//! use weir::{Client, Publish, Setup, Verdict};
//!
//! struct SizeLimit(usize);
//!
//! impl SizeLimit {
//!     fn new(_: &Setup) -> Result<Self, Box<dyn std::error::Error>> {
//!         Ok(Self(weir::setting("bytes").ok_or("set bytes=NUMBER")?.parse()?))
//!     }
//!
//!     fn authorize_publish(&self, _: &Client, publish: &Publish) -> Verdict {
//!         if publish.size() > self.0 {
//!             return Verdict::deny("too large").with_code(weir::code::QUOTA_EXCEEDED);
//!         }
//!         Verdict::pass()
//!     }
//! }
//!
//! weir::export!(SizeLimit: authorize_publish);
//! ```
//!
//! The broker keeps a few instances of a plugin, and replaces one that panics. So `self` may hold
//! settings and caches, but anything that must be shared or must last belongs in the [`state`].
//!
//! The crate compiles for other targets too, so that the usual tools work. There, whatever needs
//! the broker panics.

#![warn(missing_docs)]

mod abi;
mod access;
mod client;
mod event;
mod export;
mod host;
mod login;
mod message;
mod pairs;
#[doc(hidden)]
pub mod runtime;
mod setup;
pub mod state;
mod verdict;

pub use access::{Publish, Receive, Subscribe};
pub use client::Client;
pub use event::{Event, EventKind};
pub use host::{count, log, now, publish, random, setting, setting_bytes, Error, Level};
pub use login::{secret_equals, Login};
pub use message::Message;
pub use pairs::Pairs;
pub use setup::{Hooks, Setup};
pub use verdict::{code, Answer, Verdict};
