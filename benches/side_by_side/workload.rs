//! What the contenders are put through.

const CROWD: usize = 9000;

/// What a proxy needs besides two for each client.
const SPARE_DESCRIPTORS: usize = 200;

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub name: &'static str,
    pub clients: usize,
    pub pipeline: usize,
    pub data_bytes: usize,
    pub load: Load,
    /// The proxy terminates TLS.
    pub has_tls: bool,
    /// The requests per CPU-second to reach, as a multiple of the better peer's.
    pub target: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Load {
    ClosedLoop,
    OneRequestPerConnection,
    /// The rate is known once `many` has run.
    FixedRate(f64),
    /// Each client asks once, and stays.
    Idle,
}

impl Workload {
    /// All of them, if there are no `names`. Churn comes last, since it leaves the kernel with a
    /// minute's worth of closed connections.
    pub fn named(names: &[String], descriptors: usize) -> Vec<Self> {
        let crowd = CROWD.min(descriptors.saturating_sub(SPARE_DESCRIPTORS) / 2);
        let small = |name, clients, load, target| Self {
            name,
            clients,
            pipeline: 1,
            data_bytes: 24,
            load,
            has_tls: false,
            target,
        };
        let large = |name| Self {
            pipeline: 4,
            data_bytes: 16_000,
            ..small(name, 32, Load::ClosedLoop, Some(1.0))
        };
        let all = [
            small("many", 1000, Load::ClosedLoop, Some(1.25)),
            Self { pipeline: 32, ..small("pipelined", 100, Load::ClosedLoop, Some(1.15)) },
            large("large"),
            Self { clients: 16, pipeline: 2, data_bytes: 256_000, ..large("huge") },
            Self { has_tls: true, ..small("tls", 1000, Load::ClosedLoop, Some(1.0)) },
            Self { has_tls: true, ..large("tls-large") },
            small("fixed-rate", 1000, Load::FixedRate(0.0), None),
            small("scale", crowd / 10, Load::ClosedLoop, None),
            small("scale", crowd, Load::ClosedLoop, None),
            small("idle", crowd, Load::Idle, None),
            small("churn", 50, Load::OneRequestPerConnection, Some(1.0)),
        ];
        let is_named = |name| names.is_empty() || names.iter().any(|it| it == name);
        if crowd < CROWD && (is_named("scale") || is_named("idle")) {
            println!("`ulimit -Hn` allows only {crowd} clients in place of {CROWD}.\n");
        }
        let is_needed = |name| is_named(name) || (name == "many" && is_named("fixed-rate"));
        all.into_iter().filter(|workload| is_needed(workload.name)).collect()
    }

    pub fn share_of(&self, rounds: usize) -> usize {
        if self.has_tls || matches!(self.name, "scale" | "idle") {
            rounds.div_ceil(3)
        } else {
            rounds
        }
    }

    pub fn title(&self) -> String {
        let Self { name, clients, pipeline, data_bytes, .. } = self;
        let load = match self.load {
            Load::ClosedLoop => format!("{pipeline} in flight"),
            Load::OneRequestPerConnection => "one request per connection".into(),
            Load::FixedRate(rate) => format!("{rate} requests a second"),
            Load::Idle => "silent after one request".into(),
        };
        format!("`{name}`: {clients} clients, {load}, {data_bytes} B of Data")
    }

    /// Every contender gets buffers as large as foo-proxy's where that helps it, and otherwise
    /// keeps the peers' default.
    pub fn buffer_bytes(&self) -> usize {
        if self.is_bulk() { 64 << 10 } else { 16 << 10 }
    }

    pub fn is_bulk(&self) -> bool {
        self.data_bytes * self.pipeline > 16 << 10
    }
}
