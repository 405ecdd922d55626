//! Where a NIC sits in the machine.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::iface::Interface;

/// More cores than any machine has; it keeps a typing error from filling memory.
const MOST_CORES: usize = 1 << 16;

/// The interface's directory, unless sysfs shows another network namespace.
fn directory(iface: &Interface) -> Option<PathBuf> {
    let directory = Path::new("/sys/class/net").join(&iface.name);
    let mac = iface.mac.map(|byte| format!("{byte:02x}")).join(":");
    (read(directory.join("address"))? == mac).then_some(directory)
}

fn read(path: impl AsRef<Path>) -> Option<String> {
    fs::read_to_string(path).ok().map(|text| text.trim().to_owned())
}

/// `None` where the machine has one node, or the interface has no device.
pub fn numa_node(iface: &Interface) -> Option<u32> {
    read(directory(iface)?.join("device/numa_node"))?.parse().ok()
}

/// The cores of the NIC's NUMA node; none where that is unknown.
pub fn local_cores(iface: &Interface) -> Vec<usize> {
    directory(iface)
        .and_then(|directory| parse_list(&read(directory.join("device/local_cpulist"))?))
        .unwrap_or_default()
}

/// The NIC's interrupts, each with the cores that take it.
pub fn interrupts(iface: &Interface) -> Vec<(u32, Vec<usize>)> {
    let entries =
        directory(iface).and_then(|directory| fs::read_dir(directory.join("device/msi_irqs")).ok());
    let placed = |entry: fs::DirEntry| {
        let irq = entry.file_name().to_str()?.parse().ok()?;
        Some((irq, parse_list(&read(format!("/proc/irq/{irq}/effective_affinity_list"))?)?))
    };
    let mut interrupts: Vec<_> =
        entries.into_iter().flatten().flatten().filter_map(placed).collect();
    interrupts.sort();
    interrupts
}

pub fn free_huge_pages() -> u64 {
    read("/sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages")
        .and_then(|pages| pages.parse().ok())
        .unwrap_or(0)
}

/// Whether a mapping of huge pages gets those of 2 MiB. Where the default is 1 GiB, each ring would take a whole one.
pub fn has_small_huge_pages() -> bool {
    read("/proc/meminfo").is_some_and(|text| default_huge_page(&text) == Some(2048))
}

/// In KiB.
fn default_huge_page(meminfo: &str) -> Option<u64> {
    let size = meminfo.lines().find_map(|line| line.strip_prefix("Hugepagesize:"))?;
    size.split_whitespace().next()?.parse().ok()
}

/// The entries that a neighbour table holds. Only the first network namespace can see the setting, so others get its default.
pub fn most_neighbours() -> usize {
    let of =
        |version| read(format!("/proc/sys/net/{version}/neigh/default/gc_thresh3"))?.parse().ok();
    ["ipv4", "ipv6"].into_iter().filter_map(of).max().unwrap_or(1024)
}

/// Reads the kernel's list format, such as `2,4-7`.
pub fn parse_list(text: &str) -> Option<Vec<usize>> {
    let mut cores = Vec::new();
    for item in text.split(',') {
        let (first, last) = item.split_once('-').unwrap_or((item, item));
        let (first, last): (usize, usize) = (first.trim().parse().ok()?, last.trim().parse().ok()?);
        if first > last || last.max(cores.len()) > MOST_CORES {
            return None;
        }
        cores.extend(first..=last);
    }
    Some(cores)
}

/// Writes ascending `cores` in that format.
pub fn format_list(cores: &[usize]) -> String {
    let range = |run: &[usize]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    cores.chunk_by(|a, b| a + 1 == *b).map(range).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_huge_page_is_read() {
        let meminfo = "HugePages_Free: 4\nHugepagesize:    1048576 kB\nHugetlb: 0 kB";
        assert_eq!([meminfo, "MemTotal: 1 kB"].map(default_huge_page), [Some(1 << 20), None]);
    }

    #[test]
    fn lists_read_and_write_as_the_kernels_do() {
        assert_eq!(parse_list("2,4-7"), Some(vec![2, 4, 5, 6, 7]));
        assert_eq!(format_list(&[2, 4, 5, 6, 7]), "2,4-7");
        assert_eq!(["", "3-1", "a", "0-99999999999"].map(parse_list), [None, None, None, None]);
    }
}
