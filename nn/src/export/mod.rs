//! A graph of ONNX operators, which is written as an ONNX file, or as its tensors in a safetensors file.

mod onnx;
mod program;

use std::collections::HashMap;

use prost::Message;
use rollgrid_common::{Error, Result, VERSION};
use safetensors::Dtype;
use safetensors::tensor::TensorView;

pub use onnx::Element;

/// Values go by their names. Unless it is a stored tensor, each has a row for each sample.
#[derive(Default)]
pub struct Model(onnx::Graph);

/// Without a `width`, each sample has one bare number.
fn port(name: &str, element: Element, width: Option<usize>) -> onnx::Port {
    let batch = onnx::Dimension { size: None, name: Some("batch".to_owned()) };
    let row = width.map(|width| onnx::Dimension { size: Some(width as i64), name: None });
    let shape = onnx::Shape { dimensions: [batch].into_iter().chain(row).collect() };
    onnx::Port {
        name: name.to_owned(),
        kind: onnx::Kind { tensor: onnx::TensorKind { element: element as i32, shape } },
    }
}

impl Model {
    pub fn input(&mut self, name: &str, width: usize) -> String {
        self.0.inputs.push(port(name, Element::Float, Some(width)));
        name.to_owned()
    }

    /// The last one that is added comes first.
    pub fn output(&mut self, name: &str, value: &str, element: Element, width: Option<usize>) {
        self.cast(value, element);
        self.0.nodes.last_mut().into_iter().for_each(|node| node.output = name.to_owned());
        self.0.outputs.insert(0, port(name, element, width));
    }

    /// Stores numbers under a name that a reader of the file can look for.
    pub fn tensor(&mut self, name: &str, shape: &[usize], values: &[f32]) -> String {
        self.store(
            name.to_owned(),
            Element::Float,
            shape,
            values.iter().flat_map(|value| value.to_le_bytes()).collect(),
        )
    }

    pub fn constant(&mut self, values: &[f32]) -> String {
        self.tensor(&format!("constant.{}", self.0.tensors.len()), &[values.len()], values)
    }

    pub fn indices(&mut self, values: impl IntoIterator<Item = usize>) -> String {
        let bytes: Vec<u8> = values.into_iter().flat_map(|value| (value as i64).to_le_bytes()).collect();
        self.store(format!("indices.{}", self.0.tensors.len()), Element::Int64, &[bytes.len() / 8], bytes)
    }

    fn store(&mut self, name: String, element: Element, shape: &[usize], bytes: Vec<u8>) -> String {
        let shape = shape.iter().map(|&size| size as i64).collect();
        self.0.tensors.push(onnx::Tensor { shape, element: element as i32, name: name.clone(), bytes });
        name
    }

    pub fn apply(&mut self, operator: &str, inputs: &[&str]) -> String {
        self.apply_with(operator, inputs, &[])
    }

    pub fn apply_with(&mut self, operator: &str, inputs: &[&str], attributes: &[(&str, i64)]) -> String {
        let attribute =
            |&(name, value): &(&str, i64)| onnx::Attribute { name: name.to_owned(), value, kind: onnx::WHOLE };
        let output = format!("x{}", self.0.nodes.len());
        self.0.nodes.push(onnx::Node {
            inputs: inputs.iter().map(|&input| input.to_owned()).collect(),
            output: output.clone(),
            operator: operator.to_owned(),
            attributes: attributes.iter().map(attribute).collect(),
        });
        output
    }

    /// Applies binary operators in turn, each with constants on its right.
    pub fn chain(&mut self, value: &str, steps: &[(&str, &[f32])]) -> String {
        steps.iter().fold(value.to_owned(), |value, (operator, constants)| {
            let constants = self.constant(constants);
            self.apply(operator, &[&value, &constants])
        })
    }

    pub fn cast(&mut self, value: &str, element: Element) -> String {
        self.apply_with("Cast", &[value], &[("to", element as i64)])
    }

    /// Applies an operator such as `ReduceSum` to each row.
    pub fn reduce(&mut self, operator: &str, value: &str) -> String {
        let axis = self.indices([1]);
        self.apply(operator, &[value, &axis])
    }

    pub fn argmax(&mut self, value: &str) -> String {
        let place = self.apply_with("ArgMax", &[value], &[("axis", 1)]);
        self.cast(&place, Element::Float)
    }

    pub fn gather(&mut self, value: &str, places: impl IntoIterator<Item = usize>) -> String {
        let places = self.indices(places);
        self.apply_with("Gather", &[value, &places], &[("axis", 1)])
    }

    pub fn concat(&mut self, values: &[&str]) -> String {
        self.apply_with("Concat", values, &[("axis", 1)])
    }

    /// The same `values` for each row of `like`.
    pub fn repeat(&mut self, values: &[f32], like: &str) -> String {
        let (values, column) = (self.constant(values), self.gather(like, [0]));
        let shape = self.apply("Shape", &[&column]);
        self.apply("Expand", &[&values, &shape])
    }

    pub fn into_onnx(self) -> Vec<u8> {
        let file = onnx::File {
            ir_version: onnx::IR_VERSION,
            producer: "rollgrid".to_owned(),
            producer_version: VERSION.to_owned(),
            graph: onnx::Graph { name: "policy".to_owned(), ..self.0 },
            opset: onnx::Opset { domain: String::new(), version: onnx::OPSET },
        };
        file.encode_to_vec()
    }

    /// The file's metadata has the operators as text, one a line.
    pub fn into_safetensors(self) -> Result<Vec<u8>> {
        let line = |node: &onnx::Node| {
            let attributes = node.attributes.iter().map(|it| format!("{}={}", it.name, it.value));
            let arguments: Vec<String> = node.inputs.iter().cloned().chain(attributes).collect();
            format!("{} = {}({})\n", node.output, node.operator, arguments.join(", "))
        };
        let metadata = HashMap::from([("graph".to_owned(), self.0.nodes.iter().map(line).collect())]);
        let views = self.0.tensors.iter().map(|tensor| {
            let dtype = if tensor.element == Element::Float as i32 { Dtype::F32 } else { Dtype::I64 };
            let shape = tensor.shape.iter().map(|&size| size as usize).collect();
            Ok((&tensor.name, TensorView::new(dtype, shape, &tensor.bytes)?))
        });
        let file = views.collect::<Result<Vec<_>, _>>().and_then(|views| safetensors::serialize(views, Some(metadata)));
        file.map_err(|error| Error::failure(format!("cannot write safetensors: {error}")))
    }
}
