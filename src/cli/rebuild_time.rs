//! How long a full node takes to rebuild: as long as the busiest uplink or disk needs.

use crate::code::Shape;

/// About what a hard disk streams.
pub(super) const USUAL_DISK_SPEED: f64 = 200e6;

#[derive(Clone, Copy)]
pub(super) struct Rebuild {
    /// What the node held.
    pub bytes: f64,
    /// Both in bytes a second.
    pub uplink: f64,
    pub disk_speed: f64,
    /// The racks that the rebuilt shards go to, the disks that take them, and the disks in all.
    hosts: f64,
    takers: f64,
    disks: f64,
    /// The other shards of its group, which its rack reads whole.
    mates: f64,
}

impl Rebuild {
    /// For a node in the pool's smallest rack.
    pub fn new(
        shape: &Shape,
        rack_sizes: &[usize],
        bytes: f64,
        uplink: f64,
        disk_speed: f64,
    ) -> Self {
        let group = shape.rack_sizes().iter().copied().max().unwrap_or(1);
        let (rack, disks) =
            (rack_sizes.iter().copied().min().unwrap_or(1), rack_sizes.iter().sum::<usize>());
        let (hosts, takers) = match rack {
            _ if rack > group => (1, rack - 1),
            1 if rack_sizes.len() > shape.racks() => (rack_sizes.len() - 1, disks - 1),
            // A replacement takes it all.
            _ => (1, 1),
        };
        let mates = if takers > 1 { group - 1 } else { 0 };
        let [hosts, takers, disks, mates] = [hosts, takers, disks, mates].map(|count| count as f64);
        Self { bytes, uplink, disk_speed, hosts, takers, disks, mates }
    }

    /// For a code that sends and reads this much for each byte.
    pub fn seconds(&self, inter_rack: f64, disk_read: f64) -> f64 {
        let on_takers = (1.0 + self.mates) / self.takers;
        let on_any = (1.0 + disk_read) / self.disks;
        (self.bytes * on_takers.max(on_any) / self.disk_speed).max(self.uplink_seconds(inter_rack))
    }

    /// Everything that the helpers send enters through the uplink of a host rack.
    pub fn uplink_seconds(&self, inter_rack: f64) -> f64 {
        self.bytes * inter_rack / self.hosts / self.uplink
    }
}
