//! What the store may keep once all but one volume have been removed.

use std::collections::BTreeSet;

use xseg::Namespace;

use crate::admin::Verb;
use crate::world::World;

pub(crate) const MANIFESTS: Namespace = Namespace(5);

impl World {
    /// One volume reads one object of each number, so a second would be garbage.
    pub(crate) fn check_the_last_volume(&mut self) {
        self.until("all but one removal", |world| {
            let Some(&id) = world.clients.volumes.keys().nth(1) else {
                return world.admin.is_idle();
            };
            world.admin.begin(&world.env, &mut world.clients, Verb::Remove, id);
            false
        });
        self.reclaim();
        let damage = self.server.as_ref().expect("it has just served").volumes.find_damage();
        self.until("the search for damage", |_| {
            damage.try_take().map(|found| assert_eq!(found.expect("it is calm"), [""; 0])).is_some()
        });
        self.audit();
        let Some(volume) = self.clients.volumes.values().next() else { return };
        let end = volume.info.size_bytes.div_ceil(volume.info.object_bytes);
        let mut numbers = BTreeSet::new();
        // A mask's name begins with 8.
        for name in self.store.names(Namespace::DATA).filter(|name| !name.starts_with('8')) {
            let number = u64::from_str_radix(&name[17..], 16).expect("it is numbered");
            assert!(number >= end || numbers.insert(number), "{name} has a twin that is garbage");
        }
        let is_merged = self.store.catalog().contains("\"manifest\"");
        self.env.add("volumes that end on a merged layer", is_merged.into());
        self.env.add("copies through a mask", self.store.masked_copies);
    }

    pub(crate) fn reclaim(&mut self) {
        let reclaim = self.server.as_ref().expect("it has just served").volumes.reclaim();
        self.until("the reclaim", |_| {
            reclaim.try_take().map(|result| result.expect("it is calm")).is_some()
        });
    }
}
