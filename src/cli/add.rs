//! `rackfs add`

use std::path::PathBuf;
use std::process::ExitCode;

use super::PoolArg;
use super::output::{plain, print};
use super::places::{check_one_form, parse_disk, parse_rack};
use super::rearrange::{ask, parse_rack_name, room};
use crate::pool::Addition;
use crate::upkeep::Order;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  rackfs add pool /srv/disks/g /srv/disks/h           # two racks of one disk
  rackfs add pool --to rack1 /srv/disks/b4            # a disk in a rack
  rackfs add pool --rack /srv/disks/e1,/srv/disks/e2  # a rack
  rackfs add pool --rack 10.0.0.14:7420               # a server")]
pub(crate) struct Args {
    #[command(flatten)]
    pool: PoolArg,
    /// Empty or absent directories, one on each new disk; without --to, each is a rack of its own
    // A required group would put these before POOL in the usage line.
    #[arg(value_name = "DISK", required_unless_present = "rack_list")]
    disks: Vec<PathBuf>,
    /// The rack that they join, such as rack2; if it is a server, the paths are on its machine
    #[arg(long, value_name = "RACK", value_parser = parse_rack_name, requires = "disks", conflicts_with = "rack_list")]
    to: Option<u16>,
    /// A new rack: its nodes, or its server; repeat it for several
    #[arg(long = "rack", value_name = "PATH,PATH,…|HOST:PORT")]
    rack_list: Vec<String>,
    /// Go on even if a path is on the system disk, on another node's disk, or too small
    #[arg(long)]
    force: bool,
}

pub(crate) fn run(Args { pool, disks, to, rack_list, force }: Args) -> anyhow::Result<ExitCode> {
    check_one_form(&disks, &rack_list);
    let paths = disks.iter().map(|disk| parse_disk(disk)).collect::<anyhow::Result<Vec<_>>>()?;
    let mut additions: Vec<_> = match to {
        Some(rack) => vec![Addition::Nodes { rack, paths }],
        None => paths.into_iter().map(|path| Addition::Rack(vec![path])).collect(),
    };
    for rack in rack_list {
        additions.push(
            rack.parse()
                .map(Addition::Server)
                .or_else(|_| parse_rack(&rack).map(Addition::Rack))?,
        );
    }
    let added = ask(&pool, Order::Add { additions, force }, false)?;
    let lines =
        added.nodes.iter().map(|(node, path)| format!("Added {node} at {}.\n", plain(path)));
    let advice = match added.usable_bytes {
        [before, after] if after > before => {
            "New data goes there too. `rackfs balance` spreads what the pool holds already."
        }
        _ => {
            "That adds no room: a stripe needs as much in other racks too, and nodes on one disk share its room."
        }
    };
    print(&format!("{}{}\n{advice}", lines.collect::<String>(), room(&added)))?;
    Ok(ExitCode::SUCCESS)
}
