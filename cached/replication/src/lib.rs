#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod numbers;
mod primary;
mod standby;

pub use primary::{Mirror, MirrorOptions};
pub use standby::{
    PromotionAction, Standby, StandbyOptions, StandbyReport, StandbyVolume, StoreRequest,
};
