//! The `migrate` event: a volume's client moves to the second host and back, under faults on both.

use anyhow::{Context, Result};
use nbd_client::Client;

use crate::client::Order;
use crate::cluster::{Host, Role};
use crate::plan::Layout;
use crate::round::Round;

impl Round<'_> {
    pub(crate) fn migrate(&mut self) -> Result<()> {
        let index = self.any_volume();
        self.cluster.start(Role::SecondServer)?;
        drop(self.receive(Host::Second, index)?);
        self.disturb_migration(index)?;
        if self.rng.u8(..4) > 0 {
            self.move_client(Host::Near, Host::Second, index)?;
            self.move_client(Host::Second, Host::Near, index)?;
        }
        // A stop alone would leave the second host a party, as if its guest were about to reconnect.
        self.cluster.stop(Role::SecondServer)?;
        let words = format!("volume receive {} --cancel --force", self.volumes[index].name);
        self.cluster.run(Host::Near, &words)?.success().context(words)?;
        self.wait_for_leases()
    }

    /// Returns the connection that the destination's QEMU would hold.
    fn receive(&mut self, host: Host, index: usize) -> Result<Client> {
        let volume = &self.volumes[index];
        let words = format!("volume receive {}", volume.name);
        self.cluster.run(host, &words)?.success().context(words)?;
        let incoming = self.connect(host, volume)?;
        self.sweep(host, volume)?;
        Ok(incoming)
    }

    /// Brings a fault about while the second host waits for the guest. It must read nothing stale afterwards.
    fn disturb_migration(&mut self, index: usize) -> Result<()> {
        match self.rng.u8(..7) {
            0 => self.kill()?,
            1 => self.full_store()?,
            2 if self.plan.layout != Layout::Local => self.kill_peer()?,
            3 if !matches!(self.plan.layout, Layout::Local | Layout::Mirrored) => {
                self.stopped_store()?
            }
            4 => {
                self.cluster.kill(Role::SecondServer)?;
                self.cluster.start(Role::SecondServer)?;
            }
            5 => {
                self.cluster.cut_power(&[Host::Second])?;
                return self.cluster.start(Role::SecondServer);
            }
            _ => self.pause()?,
        }
        self.start_clients()?;
        self.sweep(Host::Second, &self.volumes[index])
    }

    /// The client does not flush at the switch. Still, even the source's loss of power must cost it nothing.
    fn move_client(&mut self, source: Host, destination: Host, index: usize) -> Result<()> {
        let _incoming = self.receive(destination, index)?;
        let outgoing = self.connect(source, &self.volumes[index])?;
        self.pause()?;
        self.volumes[index].end_client(Order::Leave)?;
        self.volumes[index].lock().model.all_stored();
        let may_lose_power = source == Host::Second || self.plan.layout != Layout::Mirrored;
        let loses_power = may_lose_power && self.rng.u8(..3) == 0;
        if loses_power && source == Host::Second {
            self.cluster.cut_power(&[source])?;
            self.cluster.start(Role::SecondServer)?;
        } else if loses_power {
            self.drop_clients(|cluster| cluster.cut_power(&[source]))?;
            self.for_each_volume(|shared| shared.model.lose_pool());
            self.cluster.boot()?;
        }
        self.start_client(destination, index)?;
        self.pause()?;
        if !loses_power {
            self.volumes[index]
                .sweep(outgoing)
                .context("reading on the source after the switch")?;
        }
        // A write makes sure that the lease has moved.
        self.volumes[index].end_client(Order::Leave)?;
        let volume = &self.volumes[index];
        volume.write(&mut self.connect(destination, volume)?, 0..1)?;
        self.start_client(destination, index)
    }
}
