//! `rackfs plan`: what a shape costs, survives and saves.

use std::fmt::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use serde::Serialize;

use super::outlook::Outlook;
use super::output::print;
use super::rebuild_time::{Rebuild, USUAL_DISK_SPEED};
use super::shape::ShapeArgs;
use super::units::{parse_size, parse_speed};
use crate::code::{Family, Shape};
use crate::placement::Shares;
use crate::words::duration;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("sizes").args(["disks", "rack_list", "disk_size"]))]
pub(crate) struct Args {
    /// The sizes of disks that are each a rack of their own, such as 4TB 4TB 8TB
    #[arg(value_name = "SIZE", value_parser = parse_size)]
    disks: Vec<f64>,

    /// The sizes of one rack's nodes; repeat it for every rack
    #[arg(long = "rack", value_name = "SIZE,SIZE,…", value_parser = parse_rack)]
    rack_list: Vec<RackSizes>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// The size of every node, such as 16TB or 512GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    disk_size: Option<f64>,

    /// The speed of a rack's uplink, such as 10Gbit or 500MB/s, to estimate a full node's rebuild time
    #[arg(long, value_name = "SPEED", requires = "sizes", value_parser = parse_speed)]
    uplink: Option<f64>,

    /// How fast one disk reads or writes, for the same estimate [default: 200MB/s]
    #[arg(long, value_name = "SPEED", requires = "uplink", value_parser = parse_speed)]
    disk_speed: Option<f64>,

    #[command(flatten)]
    shape: ShapeArgs,
}

#[derive(Clone, Debug)]
struct RackSizes(Vec<f64>);

fn parse_rack(text: &str) -> Result<RackSizes, &'static str> {
    text.split(',').map(|size| parse_size(size.trim())).collect::<Result<_, _>>().map(RackSizes)
}

impl Args {
    /// The shape, the number of nodes in each rack, and the size of each node if that was given.
    fn layout(&self) -> Result<(Shape, Vec<usize>, Vec<f64>)> {
        if !self.disks.is_empty() {
            let (shape, counts) = self.shape.on_disks(self.disks.len())?;
            return Ok((shape, counts, self.disks.clone()));
        }
        let racks = self.rack_list.iter().map(|rack| &rack.0);
        let (shape, counts) =
            self.shape.on_racks(&racks.clone().map(Vec::len).collect::<Vec<_>>())?;
        let sizes = match self.disk_size {
            Some(bytes) => vec![bytes; counts.iter().sum()],
            None => racks.flatten().copied().collect(),
        };
        Ok((shape, counts, sizes))
    }
}

/// Traffic and reads are in bytes per repaired byte, for one lost node, averaged over the nodes.
#[derive(Serialize)]
struct Report {
    code: Family,
    rack_sizes: Vec<usize>,
    data_nodes: usize,
    parity: usize,
    helper_racks: usize,
    overhead: f64,
    tolerates_nodes: usize,
    tolerates_racks: usize,
    #[serde(flatten)]
    outlook: Outlook,
    rows: usize,
    rows_bound: Option<usize>,
    inter_rack: f64,
    bound: f64,
    reed_solomon: f64,
    reed_solomon_rack_sums: f64,
    clay_by_formula: f64,
    disk_read: f64,
    helper_read: f64,
    helper_read_bound: Option<f64>,
    helper_read_bound_at_least_traffic: Option<f64>,
    reed_solomon_disk_read: f64,
    clay_disk_read_by_formula: f64,
    rebuild_seconds: Option<f64>,
    reed_solomon_rebuild_seconds: Option<f64>,
    /// The same if the disks were no limit.
    uplink_seconds: Option<f64>,
    advice: Option<String>,
}

pub(crate) fn run(args: Args) -> Result<ExitCode> {
    let (shape, counts, sizes) = args.layout()?;
    let node_bytes: Vec<u64> = sizes.iter().map(|&bytes| bytes as u64).collect();
    let outlook = Outlook::new(&shape, &counts)?.on_blank_nodes(&node_bytes);
    let shares = Shares::new(&shape, &outlook.name_nodes(&node_bytes));
    let fullest = shares.chances().into_values().fold(0.0, f64::max) * shares.room() as f64;
    let disk_speed = args.disk_speed.unwrap_or(USUAL_DISK_SPEED);
    let rebuild =
        args.uplink.map(|uplink| Rebuild::new(&shape, &counts, fullest, uplink, disk_speed));
    let report = Report::new(&shape, outlook, rebuild);
    let mut out = String::new();
    if args.json {
        out = serde_json::to_string_pretty(&report)?;
    } else {
        report.write_summary(&mut out)?;
        report.write_comparison(&mut out, rebuild)?;
    }
    print(&out)?;
    Ok(ExitCode::SUCCESS)
}

impl Report {
    fn new(shape: &Shape, outlook: Outlook, rebuild: Option<Rebuild>) -> Self {
        let figures = shape.repair_figures();
        Self {
            code: shape.family(),
            rack_sizes: shape.rack_sizes().to_vec(),
            data_nodes: shape.data_nodes(),
            parity: shape.parity(),
            helper_racks: shape.helper_racks(),
            overhead: shape.overhead(),
            tolerates_nodes: shape.parity(),
            tolerates_racks: shape.survives().0,
            outlook,
            rows: shape.rows(),
            rows_bound: shape.rows_bound(),
            inter_rack: figures.inter_rack,
            bound: figures.bound,
            reed_solomon: figures.reed_solomon,
            reed_solomon_rack_sums: figures.reed_solomon_rack_sums,
            clay_by_formula: figures.clay,
            disk_read: figures.disk_read,
            helper_read: figures.helper_read,
            helper_read_bound: shape.access_bound(),
            helper_read_bound_at_least_traffic: shape.access_bound_at_least_traffic(),
            reed_solomon_disk_read: shape.data_nodes() as f64,
            clay_disk_read_by_formula: (shape.nodes() - 1) as f64 / shape.parity() as f64,
            rebuild_seconds: rebuild.map(|one| one.seconds(figures.inter_rack, figures.disk_read)),
            reed_solomon_rebuild_seconds: rebuild
                .map(|one| one.seconds(figures.reed_solomon, shape.data_nodes() as f64)),
            uplink_seconds: rebuild.map(|one| one.uplink_seconds(figures.inter_rack)),
            advice: shape.advice(),
        }
    }

    fn write_summary(&self, out: &mut impl Write) -> fmt::Result {
        let rows_bound = self.rows_bound.map_or(
            "the paper's bound needs equal racks whose size divides the data nodes".to_owned(),
            |rows| format!("bound for a code that also reads the least: {rows}"),
        );
        write!(out, "{}", self.outlook)?;
        writeln!(out, "Rows      {} a shard ({rows_bound})", self.rows)
    }

    fn write_comparison(&self, out: &mut impl Write, rebuild: Option<Rebuild>) -> fmt::Result {
        let host_read = self.disk_read - self.helper_read;
        let lines = [
            (self.code.name(), self.inter_rack, Some(self.disk_read)),
            (
                "bound at these helper racks",
                self.bound,
                self.helper_read_bound_at_least_traffic.map(|read| read + host_read),
            ),
            (
                "Reed-Solomon, in-rack sums",
                self.reed_solomon_rack_sums,
                Some(self.reed_solomon_disk_read),
            ),
            ("Reed-Solomon", self.reed_solomon, Some(self.reed_solomon_disk_read)),
            ("Clay (by formula)", self.clay_by_formula, Some(self.clay_disk_read_by_formula)),
        ];
        let time_heading = if rebuild.is_some() { "  rebuild time" } else { "" };
        writeln!(
            out,
            "\n{:<30}  across racks  read from disks{time_heading}",
            "Bytes per repaired byte"
        )?;
        for (name, inter_rack, disk_read) in lines {
            let seconds = |rebuild: Rebuild| rebuild.seconds(inter_rack, disk_read.unwrap_or(0.0));
            let time =
                rebuild.map_or(String::new(), |one| format!("{:>14}", duration(seconds(one))));
            let disk_read = disk_read.map_or("-".to_owned(), |read| format!("{read:.2}"));
            writeln!(out, "  {name:<28}{inter_rack:>14.2}{disk_read:>17}{time}")?;
        }
        let on_writes = self.outlook.advice();
        let on_time = rebuild.map(|rebuild| {
            let limit = if self.rebuild_seconds > self.uplink_seconds { "disks" } else { "uplink" };
            format!("times are for the fullest node, with disks of {:.0} MB/s; the limit for this code is the {limit}", rebuild.disk_speed / 1e6)
        });
        for note in on_writes.as_deref().into_iter().chain(self.notes()).chain(on_time.as_deref()) {
            writeln!(out, "\nNote: {note}.")?;
        }
        Ok(())
    }

    fn notes(&self) -> impl Iterator<Item = &str> {
        let padded = "racks of this size are coded as larger ones with nodes left out, which here misses the bound";
        let clay = if self.clay_by_formula < self.inter_rack {
            "a Clay code, with every node helping, would send less; it needs its own, often larger, number of rows"
        } else {
            "a Clay code would send the same across racks"
        };
        let notes = [
            self.advice.as_deref(),
            (self.inter_rack > self.bound).then_some(padded),
            (self.clay_by_formula <= self.inter_rack).then_some(clay),
        ];
        notes.into_iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_shape_rebuilds_four_times_as_fast_as_reed_solomon() {
        let shape = Shape::uniform(Family::LowAccess, 4, 3, None, None).unwrap();
        let report = |racks: &[usize], disk_speed| {
            let rebuild = Rebuild::new(&shape, racks, 100.0, 1.0, disk_speed);
            let report = Report::new(&shape, Outlook::new(&shape, racks).unwrap(), Some(rebuild));
            serde_json::to_value(report).unwrap()
        };
        // A replacement writes it all. Four rack-mates share that, and the reading of two shards.
        assert_eq!(report(&[3; 4], 0.1)["rebuild_seconds"], 1000.0);
        assert_eq!(report(&[5; 4], 0.1)["rebuild_seconds"], 750.0);
        let report = report(&[3; 4], 1.0);
        let expected = [
            ("overhead", 1.5),
            ("rows", 16.0),
            ("inter_rack", 1.5),
            ("bound", 1.5),
            ("reed_solomon", 6.0),
            ("disk_read", 6.5),
            ("helper_read_bound", 2.25),
            ("helper_read_bound_at_least_traffic", 4.5),
            ("rebuild_seconds", 150.0),
            ("reed_solomon_rebuild_seconds", 600.0),
        ];
        for (field, value) in expected {
            assert_eq!(report[field].as_f64(), Some(value), "{field}");
        }
    }
}
