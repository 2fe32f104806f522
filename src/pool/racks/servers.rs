//! Racks that are servers, and what they can say before there is a pool to open.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};

use super::labels::read_labels;
use crate::pool::config::RackConfig;
use crate::rack::remote::{Description, HostPort, Keys, RemoteRack};
use crate::rack::{Label, RackResult};

pub(crate) struct Servers {
    pub(in crate::pool) addresses: Vec<HostPort>,
    racks: Vec<RemoteRack>,
}

impl Servers {
    pub fn new(addresses: Vec<HostPort>, keys: &Path, timeout: Duration) -> anyhow::Result<Self> {
        let keys = Keys::load(keys)?;
        let rack = |(address, index)| RemoteRack::new(index, address, &keys, timeout);
        let racks = addresses.iter().zip(0..=u16::MAX).map(rack).collect::<anyhow::Result<_>>()?;
        Ok(Self { addresses, racks })
    }

    /// The racks that the servers offer, if all are there and none has a pool yet.
    pub fn for_new_pool(&self) -> anyhow::Result<Vec<RackConfig>> {
        let (mut racks, mut instances) = (Vec::new(), Vec::new());
        for ((address, rack), answer) in self.addresses.iter().zip(&self.racks).zip(self.describe())
        {
            let Description { instance, paths } =
                answer.context("a new pool needs `rackfs serve` running in every rack")?;
            if let Some(twin) = instances.iter().position(|&other| other == instance) {
                let twin = &self.addresses[twin];
                bail!("{twin} and {address} are the same server; give each rack its own");
            }
            if let Some(label) = read_labels(rack, paths.len()).into_iter().flatten().next() {
                bail!(
                    "{address} already holds pool {}; to use that pool from this machine, \
                     run `rackfs recover` with the same POOL, --rack and --keys",
                    label.pool
                );
            }
            instances.push(instance);
            let nodes = paths.into_iter().map(Into::into).collect();
            racks.push(RackConfig { address: Some(address.clone()), nodes });
        }
        Ok(racks)
    }

    /// The labels on each server's nodes.
    pub(in crate::pool) fn labels(&self) -> Vec<RackResult<Vec<Label>>> {
        let labels = |(rack, answer): (&RemoteRack, RackResult<Description>)| {
            Ok(read_labels(rack, answer?.paths.len()).into_iter().flatten().collect())
        };
        self.racks.iter().zip(self.describe()).map(labels).collect()
    }

    fn describe(&self) -> Vec<RackResult<Description>> {
        let calls: Vec<_> = self.racks.iter().map(RemoteRack::describe).collect();
        calls.into_iter().map(|call| call.wait()).collect()
    }
}
