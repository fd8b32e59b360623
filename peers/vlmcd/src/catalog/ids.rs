//! How the catalog's JSON holds volume ids and epochs: as plain numbers, with 0 for none. Each
//! module is for a field's `#[serde(with)]`.

/// A volume id that must be there. A stored 0 is an error.
pub(super) mod volume {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};
    use xseg::VolumeId;

    pub(crate) fn serialize<S: Serializer>(id: &VolumeId, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_u64(id.get())
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<VolumeId, D::Error> {
        VolumeId::new(u64::deserialize(from)?).ok_or_else(|| Error::custom("a volume's id is 0"))
    }
}

pub(super) mod optional_volume {
    use serde::{Deserialize, Deserializer, Serializer};
    use xseg::VolumeId;

    pub(crate) fn serialize<S: Serializer>(
        id: &Option<VolumeId>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        to.serialize_u64(VolumeId::encode(*id))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<VolumeId>, D::Error> {
        u64::deserialize(from).map(VolumeId::new)
    }
}

pub(super) mod optional_epoch {
    use serde::{Deserialize, Deserializer, Serializer};
    use xseg::Epoch;

    pub(crate) fn serialize<S: Serializer>(
        epoch: &Option<Epoch>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        to.serialize_u64(Epoch::encode(*epoch))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<Epoch>, D::Error> {
        u64::deserialize(from).map(Epoch::new)
    }
}
