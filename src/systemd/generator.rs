//! Tells systemd what each pool stands on, so that it is mounted after those things and unmounted
//! before them.
//!
//! Disks, servers and databases are only waited for, never required: a pool is meant to start
//! without some. This runs before any filesystem but the root is mounted, so a pool's config may
//! be out of reach.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::Context;

use super::Fstab;
use super::names::{mount_unit, value};
use crate::mounts::unescape;
use crate::pool::Config;

/// systemd has no unit with a longer name.
const MAX_NAME_BYTES: usize = 255;
const NETWORK: &str = "network-online.target";
const DATABASE: &str = "postgresql.service";

/// Writes units and drop-ins to `output`, for the pools in fstab and the services set up in
/// `settings`. Returns what went wrong with any of them; the others are not affected.
pub(crate) fn generate(settings: &Path, output: &Path) -> anyhow::Result<Vec<anyhow::Error>> {
    let (servers, pools) = Service::all(settings).into_iter().partition(Service::is_server);
    let generator =
        Generator { fstab: Fstab::load().context("cannot read fstab")?, servers, output };
    let lines = generator.fstab.0.iter().filter(|line| line.is_rackfs());
    let results = lines
        .map(|line| {
            let (unit, is_early) = (mount_unit(&line.point), line.precedes_network());
            generator.order_pool(&unit, &line.source, &line.options, is_early)
        })
        .chain(generator.servers.iter().map(|server| generator.order_server(server)))
        .chain(pools.iter().map(|pool| generator.add_pool_service(pool)));
    Ok(results.filter_map(Result::err).collect())
}

struct Generator<'a> {
    fstab: Fstab,
    servers: Vec<Service>,
    output: &'a Path,
}

impl Generator<'_> {
    fn order_server(&self, server: &Service) -> anyhow::Result<()> {
        let nodes = shlex::split(&server.setting("NODES")?).unwrap_or_default();
        self.order(&server.unit, self.mounts_under(nodes.iter().map(PathBuf::from), false))
    }

    /// A unit that `is_early` is part of `local-fs.target`. Ordering it after the network would
    /// make a cycle, which systemd breaks by leaving out a unit of its own choice.
    fn order_pool(
        &self,
        unit: &str,
        pool: &Path,
        options: &str,
        is_early: bool,
    ) -> anyhow::Result<()> {
        let config = Config::load(pool).ok();
        let nodes = config.iter().flat_map(|config| config.local_paths(pool));
        let key_files = options.split(',').filter_map(|option| option.strip_prefix("key_file="));
        let paths =
            nodes.chain([pool.into()]).chain(key_files.map(|path| unescape(path.as_bytes())));
        let mut after = self.mounts_under(paths, is_early);
        if !is_early {
            if config.as_ref().is_some_and(Config::needs_network) {
                after.insert(NETWORK.into());
            }
            if config.as_ref().is_none_or(|config| config.addresses().is_some()) {
                after.extend(self.servers.iter().map(|server| server.unit.clone()));
            }
            // Never on a guess: the database may be one that keeps its own files in this pool.
            if config.is_some_and(|config| config.metadata.is_some()) {
                after.insert(DATABASE.into());
            }
        }
        after.remove(unit);
        self.order(unit, after)
    }

    /// `RequiresMountsFor=` heeds only mount units that have a file. This one leaves the mounting
    /// to the service, and finds it done.
    fn add_pool_service(&self, service: &Service) -> anyhow::Result<()> {
        let (pool, point) = (service.path("POOL")?, service.path("MOUNT_POINT")?);
        let unit = &service.unit;
        self.order_pool(unit, &pool, &service.setting("OPTIONS").unwrap_or_default(), false)?;
        if self.fstab.at(&point).is_some() {
            return Ok(());
        }
        let parents = self.mounts_under(point.parent().map(Path::to_path_buf), false);
        self.write(&format!("{unit}.d/rackfs-mount-point.conf"), &ordering(&parents))?;
        let (what, place) = value(&pool)
            .zip(value(&point))
            .with_context(|| format!("{:?} needs plain absolute paths", service.file))?;
        let text = format!(
            "[Unit]\nDefaultDependencies=no\nRequires={unit}\nAfter={unit}\n\
             Conflicts=umount.target\nBefore=umount.target\n\n\
             [Mount]\nWhat={what}\nWhere={place}\nType=rackfs\n"
        );
        self.write(&mount_unit(&point), &text)
    }

    /// The mount units that may hold any of `paths`. systemd overlooks those that do not exist.
    fn mounts_under(
        &self,
        paths: impl IntoIterator<Item = PathBuf>,
        is_early: bool,
    ) -> BTreeSet<String> {
        let is_too_late =
            |point: &Path| is_early && self.fstab.at(point).is_some_and(|line| line.is_remote());
        let paths: Vec<_> = paths.into_iter().filter(|path| path.is_absolute()).collect();
        let points = paths.iter().flat_map(|path| path.ancestors()).map(without_dots);
        let units = points.filter(|point| !is_too_late(point)).map(|point| mount_unit(&point));
        units.filter(|unit| unit.len() <= MAX_NAME_BYTES).collect()
    }

    fn order(&self, unit: &str, after: BTreeSet<String>) -> anyhow::Result<()> {
        self.write(&format!("{unit}.d/rackfs-order.conf"), &ordering(&after))
    }

    fn write(&self, name: &str, text: &str) -> anyhow::Result<()> {
        let path = self.output.join(name);
        fs::create_dir_all(path.parent().unwrap_or(self.output))
            .and_then(|()| fs::write(&path, format!("# Written by rackfs-generator.\n{text}")))
            .with_context(|| format!("cannot write {path:?}"))
    }
}

/// Where a path leads if it has no links. It is not looked at, as its disks may not be mounted yet.
fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path.components() {
        match part {
            Component::ParentDir => _ = plain.pop(),
            part => plain.push(part),
        }
    }
    plain
}

fn ordering(after: &BTreeSet<String>) -> String {
    let wants = if after.contains(NETWORK) { format!("Wants={NETWORK}\n") } else { String::new() };
    let after: String = after.iter().map(|unit| format!("After={unit}\n")).collect();
    format!("[Unit]\n{wants}{after}")
}

/// An instance of `rackfs@.service` or `rackfs-serve@.service`, and its environment file.
struct Service {
    unit: String,
    file: PathBuf,
}

impl Service {
    fn all(settings: &Path) -> Vec<Self> {
        let is_instance = |name: &&str| {
            name.bytes().all(|byte| byte.is_ascii_alphanumeric() || br":_.-\".contains(&byte))
        };
        let service = |file: PathBuf| {
            let name = file.file_name()?.to_str()?.strip_suffix(".conf").filter(is_instance)?;
            let unit = match name.strip_suffix(".serve") {
                Some(name) => format!("rackfs-serve@{name}.service"),
                None => format!("rackfs@{name}.service"),
            };
            Some(Self { unit, file })
        };
        let entries = fs::read_dir(settings).into_iter().flatten().flatten();
        entries.filter_map(|entry| service(entry.path())).collect()
    }

    fn is_server(&self) -> bool {
        self.unit.starts_with("rackfs-serve@")
    }

    fn setting(&self, name: &str) -> anyhow::Result<String> {
        let Self { file, .. } = self;
        let text = fs::read_to_string(file).with_context(|| format!("cannot read {file:?}"))?;
        let text = text.replace("\\\n", "");
        let mut settings = text.lines().filter_map(|line| line.split_once('='));
        let (_, given) = settings
            .rfind(|(key, _)| key.trim() == name)
            .with_context(|| format!("{file:?} does not set {name}"))?;
        let unquote = |quote| given.trim().strip_prefix(quote)?.strip_suffix(quote);
        Ok(unquote('"').or(unquote('\'')).unwrap_or(given.trim()).into())
    }

    /// Without doubled or trailing slashes. It is not looked at, as it may be a mount that hangs.
    fn path(&self, name: &str) -> anyhow::Result<PathBuf> {
        Ok(Path::new(&self.setting(name)?).components().collect())
    }
}

#[test]
fn a_path_with_dots_waits_for_the_mounts_that_it_passes_and_reaches() {
    let generator = Generator { fstab: Fstab(vec![]), servers: vec![], output: Path::new("") };
    let units = generator.mounts_under([PathBuf::from("/srv/pool/../disk/node")], false);
    let expected = ["-", "srv", "srv-pool", "srv-disk", "srv-disk-node"];
    assert_eq!(units, BTreeSet::from(expected.map(|name| format!("{name}.mount"))));
}
