//! The paths of nodes: how a config names them, and whether they overlap.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::{bail, ensure};

use super::config::Config;
use super::members::{Members, NodeState};
use crate::rack::NodeId;

/// How the config names the absolute `path`. Nodes inside the pool move with it.
pub(crate) fn stored_path(directory: &Path, path: &Path) -> PathBuf {
    path.strip_prefix(directory).unwrap_or(path).to_owned()
}

/// The node of a local pool that the config has at the absolute `path`.
pub(super) fn node_at(directory: &Path, config: &Config, path: &Path) -> Option<NodeId> {
    let real = resolve(path);
    config.nodes().find(|node| resolve(&directory.join(config.path(node.home()))) == real)
}

pub(super) fn check_distinct(directory: &Path, config: &Config) -> anyhow::Result<()> {
    let paths = config.local_paths(directory);
    for path in &paths {
        ensure!(
            !resolve(directory).starts_with(resolve(path)),
            "the node {path:?} would hold the pool's own directory; give it one of its own"
        );
    }
    check_separate(&paths)
}

/// Two nodes in one directory would be lost together, and one inside another wiped with it.
pub(crate) fn check_separate(paths: &[PathBuf]) -> anyhow::Result<()> {
    let mut seen = BTreeMap::new();
    for path in paths {
        let real = resolve(path);
        let overlaps = |other: &&PathBuf| real.starts_with(other) || other.starts_with(&real);
        if let Some(other) = seen.keys().find(overlaps) {
            let nodes = paths.len();
            bail!(
                "{:?} and {path:?} are the same directory, or one holds the other; {nodes} nodes need {nodes} separate directories",
                seen[other]
            );
        }
        seen.insert(real, path);
    }
    Ok(())
}

/// Fails if links lead a node into the canonical `point`, or `point` into a node.
pub(super) fn check_clear_of(
    config: &Config,
    members: &Members,
    point: &Path,
) -> anyhow::Result<()> {
    let roster = members.roster();
    // Following the path of a dead node could hang.
    let local = roster.members.iter().filter(|_| config.addresses().is_none());
    for member in local.filter(|member| member.state != NodeState::Dead) {
        let real = resolve(&members.location(member));
        ensure!(
            !real.starts_with(point) && !point.starts_with(&real),
            "mounting on {point:?} would hide part of the pool itself, {}; choose another directory",
            member.id()
        );
    }
    Ok(())
}

/// Follows the links in as much of an absolute path as exists.
pub(super) fn resolve(path: &Path) -> PathBuf {
    path.components().fold(PathBuf::new(), |mut resolved, component| {
        if component == Component::ParentDir {
            resolved.pop();
            return resolved;
        }
        resolved.push(component);
        let target = || Some(resolved.parent()?.join(fs::read_link(&resolved).ok()?));
        resolved.canonicalize().ok().or_else(target).unwrap_or(resolved)
    })
}
