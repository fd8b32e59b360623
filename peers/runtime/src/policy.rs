//! The write policy, which a cache has as a default and a volume may have as its own.

use serde::{Deserialize, Serialize};
use xseg::Flags;

/// When a write is acknowledged, and whether it is cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[value(rename_all = "lower")]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum WritePolicy {
    /// Once it is in the cache
    #[value(alias = "write-back")]
    WriteBack,
    /// Once it is in the store; it is cached too
    #[value(alias = "write-through")]
    WriteThrough,
    /// Once it is in the store; it is not cached
    #[value(alias = "write-around")]
    WriteAround,
}

impl WritePolicy {
    /// The flags that make a cache apply this policy to a write, whatever its own default is.
    pub fn flags(self) -> Flags {
        match self {
            Self::WriteBack => Flags::OWN_POLICY,
            Self::WriteThrough => Flags::OWN_POLICY | Flags::FUA,
            Self::WriteAround => Flags::OWN_POLICY | Flags::WRITE_AROUND,
        }
    }

    /// The policy of a write with `flags`, at a cache whose default is `self`.
    #[inline]
    pub fn for_write(self, flags: Flags) -> Self {
        let default = if flags.contains(Flags::OWN_POLICY) { Self::WriteBack } else { self };
        match default {
            _ if flags.contains(Flags::WRITE_AROUND) => Self::WriteAround,
            Self::WriteBack if flags.contains(Flags::FUA) => Self::WriteThrough,
            policy => policy,
        }
    }
}

#[test]
fn a_volumes_own_policy_overrides_any_default() {
    use clap::ValueEnum;
    for &default in WritePolicy::value_variants() {
        assert_eq!(default.for_write(Flags::NONE), default);
        for &own in WritePolicy::value_variants() {
            assert_eq!(default.for_write(own.flags()), own);
        }
    }
}
