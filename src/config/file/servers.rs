//! The `servers` of an upstream. Each is an address, or a table that also gives it a weight.

use crate::config::toml_reader::{Read, Value};
use crate::config::upstream::{ServerAddress, WEIGHT_MAX};

pub fn read(servers: Value) -> Read<Vec<ServerAddress>> {
    Ok(servers.each::<_, Vec<_>>(read_one)?.concat())
}

fn read_one(item: Value) -> Read<Vec<ServerAddress>> {
    let Ok(table) = item.table() else { return read_addresses(item) };
    let [address, weight] = table.finish(["address", "weight"])?;
    let mut servers =
        read_addresses(address.ok_or_else(|| item.fault("a server needs `address`"))?)?;
    if let Some(weight) = weight {
        let weight = weight.parse(|text| {
            let weight = text.parse().ok().filter(|&weight| weight <= WEIGHT_MAX);
            weight.ok_or(format!("it needs a whole number from 0 to {WEIGHT_MAX}"))
        })?;
        servers.iter_mut().for_each(|server| server.weight = weight);
    }
    Ok(servers)
}

/// As in the flag, commas part several addresses.
fn read_addresses(text: Value) -> Read<Vec<ServerAddress>> {
    text.parse(|text| text.split(',').map(str::parse).collect())
}
