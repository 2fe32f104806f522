//! The paper's parity checks, evaluated term by term from `docs/codes.md` with none of the
//! library's arithmetic.

use rackfs::code::{Family, Shape};

use crate::stripe::{Stripe, shapes};

fn mul(a: u8, b: u8) -> u8 {
    let product =
        (0..8).filter(|bit| b >> bit & 1 == 1).fold(0, |sum, bit| sum ^ u16::from(a) << bit);
    (8..15).rev().fold(
        product,
        |rest, bit| {
            if rest >> bit & 1 == 1 { rest ^ 0x11d << (bit - 8) } else { rest }
        },
    ) as u8
}

fn pow(base: u8, exponent: usize) -> u8 {
    (0..exponent).fold(1, |power, _| mul(power, base))
}

struct Parameters {
    u: usize,
    r_bar: usize,
    s_bar: usize,
    /// The rack and position of each node.
    nodes: Vec<(usize, usize)>,
}

impl Parameters {
    fn of(shape: &Shape) -> Self {
        let sizes: &[usize] = match shape.family() {
            Family::ScalarRs => &[1, 3],
            _ => &[1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 16, 17],
        };
        let u = *sizes.iter().find(|u| shape.rack_sizes().iter().all(|size| size <= u)).unwrap();
        let r_bar = shape.parity().div_ceil(u);
        let racks = shape.rack_sizes().iter().enumerate();
        let nodes = racks
            .flat_map(|(rack, &size)| (0..size).map(move |position| (rack, position)))
            .collect();
        Self { u, r_bar, s_bar: shape.helper_racks() + r_bar + 1 - shape.racks(), nodes }
    }

    fn f(&self, x: u8) -> u8 {
        match self.u {
            2 | 4 | 8 | 16 => (0..self.u as u8).fold(1, |product, a| mul(product, x ^ a)),
            6 | 10 => pow(x, self.u) ^ 1,
            12 => pow(pow(x, 4) ^ x, 3),
            u => pow(x, u),
        }
    }

    fn g(&self, x: u8) -> u8 {
        if [6, 10].contains(&self.u) { pow(x, self.u / 2) } else { 1 }
    }

    fn fibres(&self) -> Vec<Vec<u8>> {
        let y: Vec<_> = (0..=255)
            .map(|x| (self.g(x) != 0).then(|| mul(self.f(x), pow(self.g(x), 254))))
            .collect();
        let through = |x: u8| {
            (0..=255).filter(|&other| y[other as usize] == y[x as usize]).collect::<Vec<u8>>()
        };
        (0..=255)
            .map(|x| (x, through(x)))
            .filter(|(x, fibre)| fibre[0] == *x && fibre.len() == self.u)
            .map(|(_, fibre)| fibre)
            .collect()
    }
}

/// Whether one column, `c[node][row]`, is a word of one of the three array codes.
fn is_array_codeword(shape: &Shape, c: &[Vec<u8>]) -> bool {
    let parameters = Parameters::of(shape);
    let (s, fibres) = (parameters.s_bar, parameters.fibres());
    assert_eq!(shape.rows(), s.pow(shape.racks() as u32));
    (0..shape.rows()).all(|row| {
        // Each term is a locator and the symbol there.
        let mut terms = Vec::new();
        for (node, &(rack, position)) in parameters.nodes.iter().enumerate() {
            let place = s.pow(rack as u32);
            let digit = row / place % s;
            if shape.family() == Family::OptimalUpdate {
                terms.push((fibres[rack * s + digit][position], c[node][row]));
                continue;
            }
            let lambda = fibres[rack][position];
            terms.push((lambda, c[node][row]));
            for p in (1..s).filter(|_| digit == 0) {
                let weight = pow(parameters.g(lambda), parameters.r_bar - 1);
                terms.push((
                    fibres[shape.racks() + p - 1][0],
                    mul(weight, c[node][row + p * place]),
                ));
            }
        }
        (0..shape.parity()).all(|t| {
            terms.iter().fold(0, |sum, &(locator, symbol)| sum ^ mul(pow(locator, t), symbol)) == 0
        })
    })
}

/// Multiplies a symbol by the root of xᵖ + xᵐ + 1 whose powers lie `stride` rows apart.
fn times_lambda(symbol: &[u8], stride: usize, p: usize) -> Vec<u8> {
    let m = if [3, 7].contains(&p) { 1 } else { 2 };
    let mut product = vec![0; symbol.len()];
    for (row, &coefficient) in symbol.iter().enumerate() {
        if row / stride % p < p - 1 {
            product[row + stride] ^= coefficient;
        } else {
            let constant_term = row - (p - 1) * stride;
            product[constant_term] ^= coefficient;
            product[constant_term + m * stride] ^= coefficient;
        }
    }
    product
}

fn is_scalar_codeword(shape: &Shape, c: &[Vec<u8>]) -> bool {
    let Parameters { u, s_bar, nodes, .. } = Parameters::of(shape);
    let primes: Vec<usize> =
        [3, 5, 7, 11].into_iter().filter(|&p| p > u).take(shape.racks()).collect();
    assert_eq!(shape.rows(), s_bar * primes.iter().product::<usize>());
    let mut terms = c.to_vec();
    (0..shape.parity()).all(|_| {
        let holds =
            (0..shape.rows()).all(|row| terms.iter().fold(0, |sum, term| sum ^ term[row]) == 0);
        for (term, &(rack, position)) in terms.iter_mut().zip(&nodes) {
            let shifted = times_lambda(term, primes[..rack].iter().product(), primes[rack]);
            *term = shifted.into_iter().map(|byte| mul(byte, pow(0xd6, position))).collect();
        }
        holds
    })
}

fn is_codeword(shape: &Shape, c: &[Vec<u8>]) -> bool {
    match shape.family() {
        Family::ScalarRs => is_scalar_codeword(shape, c),
        _ => is_array_codeword(shape, c),
    }
}

#[test]
fn encoded_stripes_satisfy_the_parity_checks() {
    for shape in shapes() {
        let stripe = Stripe::random(&shape, 300);
        for column in [0, 299] {
            let symbol = |shard: &Vec<u8>| {
                shard.iter().copied().skip(column).step_by(stripe.width).collect()
            };
            let mut c: Vec<Vec<u8>> = stripe.shards.iter().map(symbol).collect();
            assert!(is_codeword(&shape, &c), "{shape}");
            c[column % shape.nodes()][0] ^= 1;
            assert!(!is_codeword(&shape, &c), "{shape}: the checks miss a flipped bit");
        }
    }
}

#[test]
fn the_tower_is_a_field() {
    assert!((0..=255).all(|x| mul(x, x) ^ x != 0x20), "μ² + μ + 0x20 has a root");
    // A binary polynomial of prime degree p without roots is irreducible if x^(2^p) = x modulo it.
    for p in [3, 5, 7, 11] {
        let x: Vec<u8> = (0..p).map(|power| u8::from(power == 1)).collect();
        assert_eq!((1..1 << p).fold(x.clone(), |power, _| times_lambda(&power, 1, p)), x);
    }
}

#[test]
fn optimal_update_changes_one_byte_of_each_parity_node() {
    let before = Stripe::random(&crate::stripe::shape(Family::OptimalUpdate, 4, 3, 4), 8);
    for changed in 0..8 {
        let after = Stripe::encode(before.code.clone(), 8, |node, shard| {
            shard.copy_from_slice(&before.shards[node]);
            shard[77] ^= u8::from(node == changed);
        });
        for node in 8..12 {
            let differing =
                before.shards[node].iter().zip(&after.shards[node]).filter(|(a, b)| a != b);
            assert_eq!(differing.count(), 1);
        }
    }
}
