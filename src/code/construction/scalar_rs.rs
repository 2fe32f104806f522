//! The Reed-Solomon code with trace repair (section V), in parity-check form.
//!
//! A column of a shard is one symbol c of the [`Tower`]. For t < r:  Σ (λₑωʲ)ᵗ c(e, j) = 0,
//! over the nodes j of every rack e, where ω in GF(256) has order u.
//!
//! The checks t = uw see only rack sums. Every helper's λₑᵘ lies in the subfield without the host's
//! λ and μ, so it commutes with the trace onto that subfield: helpers send traces of their sums.

use super::tower::Tower;
use super::{Construction, Shard};
use crate::code::strategy::Optimal;
use crate::code::{NodeSet, Shape};
use crate::gf::{Builder, Matrix, Sum, Value, pow};

pub(super) struct ScalarRs {
    shape: Shape,
    tower: Tower,
}

/// A node's locator: multiplication by it, along its rack's axis.
struct Locator {
    axis: usize,
    matrix: Matrix,
}

impl ScalarRs {
    pub(super) fn new(shape: &Shape) -> Self {
        Self { shape: shape.clone(), tower: Tower::new(shape) }
    }

    /// ωʲ for the j-th node of a rack.
    fn root_of_unity(&self, node: usize) -> u8 {
        let position = node - self.shape.nodes_of(self.shape.rack_of(node)).start;
        pow(2, 255 / self.shape.fibre_size() * position)
    }

    fn locator(&self, node: usize) -> Locator {
        let axis = self.shape.rack_of(node);
        Locator { axis, matrix: self.tower.generator(axis).scaled(self.root_of_unity(node)) }
    }

    /// Σ ωʲᵗ c(e, j) over one rack.
    fn moment(&self, builder: &mut Builder, stripe: &[Shard], rack: usize, t: usize) -> Shard {
        let weights: Vec<(u8, usize)> = self
            .shape
            .nodes_of(rack)
            .map(|node| (pow(self.root_of_unity(node), t), node))
            .collect();
        let sum = |row: usize| {
            weights.iter().map(|&(weight, node)| (weight, stripe[node][row])).collect()
        };
        compute_rows(builder, (0..self.shape.rows()).map(sum))
    }

    /// The left side of check t.
    fn syndrome(&self, builder: &mut Builder, stripe: &[Shard], t: usize) -> Shard {
        let mut sums = vec![Sum::default(); self.shape.rows()];
        for rack in 0..self.shape.racks() {
            let moment = self.moment(builder, stripe, rack, t);
            self.tower.add_product(&mut sums, rack, &self.tower.generator(rack).pow(t), &moment);
        }
        compute_rows(builder, sums)
    }

    fn divide_by_difference(
        &self,
        builder: &mut Builder,
        symbol: &Shard,
        a: &Locator,
        b: &Locator,
    ) -> Shard {
        let inverse = |difference: Matrix| difference.inverse().expect("locators are distinct");
        if a.axis == b.axis {
            let mut sums = vec![Sum::default(); symbol.len()];
            self.tower.add_product(&mut sums, a.axis, &inverse(&a.matrix + &b.matrix), symbol);
            return compute_rows(builder, sums);
        }
        let one = |locator: &Locator| Matrix::identity(locator.matrix.height());
        let difference = &a.matrix.tensor(&one(b)) + &one(a).tensor(&b.matrix);
        self.tower.transform(builder, &[a.axis, b.axis], &inverse(difference), symbol)
    }

    /// The maps c ↦ tr(eₘ yʷ c), for w below `powers`, on the axes of the host's λ and of μ. Here
    /// y = λᵘ, and the eₘ span the subspace of the paper's lemma, which must be built on y.
    fn traces(&self, host: usize, powers: usize) -> Matrix {
        let (degree, split) = (self.tower.degree(host), self.shape.split());
        let (lambda, mu) = (self.tower.generator(host), self.tower.generator(self.tower.mu_axis()));
        let y = lambda.pow(self.shape.fibre_size());
        let all_powers_of_mu = (1..split).fold(mu.pow(0), |sum, t| &sum + &mu.pow(t));

        // The trace of a tensor product is the product of the traces.
        let traces_against = |element: &Matrix, generator: &Matrix| {
            Matrix::from_fn(1, generator.height(), |_, power| {
                (element * &generator.pow(power)).trace()
            })
        };
        let functional = |index: usize| {
            let (w, m) = (index / degree, index % degree);
            let mu_part =
                if m == degree - 1 { all_powers_of_mu.clone() } else { mu.pow(m % split) };
            traces_against(&y.pow(m + w), lambda).tensor(&traces_against(&mu_part, mu))
        };
        let functionals: Vec<Matrix> = (0..degree * powers).map(functional).collect();
        Matrix::from_fn(degree * powers, degree * split, |row, column| functionals[row][0][column])
    }
}

impl Construction for ScalarRs {
    /// Solves the Vandermonde system by Björck and Pereyra's method, which divides only by
    /// differences of two locators. Each of those lies in a small subfield.
    fn solve(&self, builder: &mut Builder, stripe: &mut [Shard], erased: NodeSet) {
        erased.iter().for_each(|node| stripe[node].fill(Value::ZERO));
        let locators: Vec<Locator> = erased.iter().map(|node| self.locator(node)).collect();
        let count = locators.len();
        let mut symbols: Vec<Shard> =
            (0..count).map(|t| self.syndrome(builder, stripe, t)).collect();

        for (stage, locator) in locators.iter().enumerate() {
            for i in (stage + 1..count).rev() {
                let mut sums: Vec<Sum> =
                    symbols[i].iter().map(|&value| Sum::dot(&[1], &[value])).collect();
                self.tower.add_product(&mut sums, locator.axis, &locator.matrix, &symbols[i - 1]);
                symbols[i] = compute_rows(builder, sums);
            }
        }
        for stage in (0..count - 1).rev() {
            for i in stage + 1..count {
                symbols[i] = self.divide_by_difference(
                    builder,
                    &symbols[i],
                    &locators[i],
                    &locators[i - stage - 1],
                );
            }
            for i in stage..count - 1 {
                symbols[i] = add(builder, &symbols[i], &symbols[i + 1]);
            }
        }
        for (node, symbol) in erased.iter().zip(symbols) {
            stripe[node] = symbol;
        }
    }

    fn helper_sums(
        &self,
        builder: &mut Builder,
        repair: &Optimal,
        rack: usize,
        stripe: &[Shard],
    ) -> Vec<Value> {
        let rack_sum = self.moment(builder, stripe, rack, 0);
        let axes = [repair.host, self.tower.mu_axis()];
        let mut traces =
            self.tower.transform(builder, &axes, &self.traces(repair.host, 1), &rack_sum);
        traces.truncate(self.shape.rows() / self.shape.split());
        traces
    }

    fn regenerate(
        &self,
        builder: &mut Builder,
        repair: &Optimal,
        sums: &[Vec<Value>],
        stripe: &mut [Shard],
    ) {
        // A bystander would need a fourth rack, and so more rows than a shape may have.
        assert_eq!(repair.helpers.len(), self.shape.racks() - 1);
        let (host, split) = (repair.host, self.shape.split());
        let mut traces = Shard::new();
        for w in 0..split {
            let mut totals = vec![Sum::default(); self.shape.rows() / split];
            for (&rack, received) in repair.helpers.iter().zip(sums) {
                let power = self.tower.generator(rack).pow(self.shape.fibre_size() * w);
                self.tower.add_product(&mut totals, rack, &power, received);
            }
            traces.extend(compute_rows(builder, totals));
        }
        let dual_basis =
            self.traces(host, split).inverse().expect("the subspace and its shifts span the field");
        let rack_sum =
            self.tower.transform(builder, &[host, self.tower.mu_axis()], &dual_basis, &traces);
        let survivors = self.moment(builder, stripe, host, 0);
        let lost = repair.lost.iter().next().expect("a repair has a target");
        stripe[lost] = add(builder, &rack_sum, &survivors);
    }
}

fn compute_rows(builder: &mut Builder, sums: impl IntoIterator<Item = Sum>) -> Shard {
    sums.into_iter().map(|sum| builder.compute(sum)).collect()
}

fn add(builder: &mut Builder, a: &Shard, b: &Shard) -> Shard {
    compute_rows(builder, a.iter().zip(b).map(|(&a, &b)| Sum::dot(&[1, 1], &[a, b])))
}
