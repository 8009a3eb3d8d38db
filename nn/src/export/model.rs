//! A graph of ONNX operators, which is written as an ONNX file, or as its tensors in a safetensors file.

use std::collections::HashMap;

use prost::Message;
use rollgrid_common::{Error, Result, VERSION};
use safetensors::Dtype;
use safetensors::tensor::TensorView;

use super::onnx::{self, Element};

/// A model is built one operator at a time. Methods take the names of values, and give the name of their result.
/// Every value but a stored tensor has a row for each sample.
#[derive(Default)]
pub struct Model {
    graph: onnx::Graph,
    metadata: Vec<onnx::Property>,
}

/// Describes an input or output of the model. Without a `width`, each sample has one bare number.
fn value_info(name: &str, element: Element, width: Option<usize>) -> onnx::ValueInfo {
    let batch = onnx::Dimension { size: None, name: Some("batch".to_owned()) };
    let row = width.map(|width| onnx::Dimension { size: Some(width as i64), name: None });
    let shape = onnx::Shape { dimensions: [batch].into_iter().chain(row).collect() };
    let tensor = onnx::TensorType { element: element as i32, shape };
    onnx::ValueInfo { name: name.to_owned(), value_type: onnx::ValueType { tensor } }
}

impl Model {
    /// Declares an input of `width` floats for each sample.
    pub fn input(&mut self, name: &str, width: usize) -> String {
        self.graph.inputs.push(value_info(name, Element::Float, Some(width)));
        name.to_owned()
    }

    /// Declares `value` as an output. The last one that is declared comes first in the file.
    pub fn output(&mut self, name: &str, value: &str, element: Element, width: Option<usize>) {
        self.cast(value, element);
        if let Some(cast) = self.graph.nodes.last_mut() {
            cast.output = name.to_owned();
        }
        self.graph.outputs.insert(0, value_info(name, element, width));
    }

    /// Adds text to the file's metadata.
    pub fn describe(&mut self, key: &str, value: &str) {
        self.metadata.push(onnx::Property { key: key.to_owned(), value: value.to_owned() });
    }

    /// Stores numbers under a name that a reader of the file can look for.
    pub fn tensor(&mut self, name: &str, shape: &[usize], values: &[f32]) -> String {
        let bytes = values.iter().flat_map(|value| value.to_le_bytes()).collect();
        self.store(name.to_owned(), Element::Float, shape, bytes)
    }

    /// Stores a vector of floats under a generated name.
    pub fn constant(&mut self, values: &[f32]) -> String {
        self.tensor(&format!("constant.{}", self.graph.tensors.len()), &[values.len()], values)
    }

    /// Stores a vector of whole numbers under a generated name.
    pub fn indices(&mut self, values: impl IntoIterator<Item = usize>) -> String {
        let bytes: Vec<u8> = values.into_iter().flat_map(|value| (value as i64).to_le_bytes()).collect();
        self.store(format!("indices.{}", self.graph.tensors.len()), Element::Int64, &[bytes.len() / 8], bytes)
    }

    fn store(&mut self, name: String, element: Element, shape: &[usize], bytes: Vec<u8>) -> String {
        let shape = shape.iter().map(|&size| size as i64).collect();
        self.graph.tensors.push(onnx::Tensor { shape, element: element as i32, name: name.clone(), bytes });
        name
    }

    /// Adds the ONNX operator of this name.
    pub fn apply(&mut self, operator: &str, inputs: &[&str]) -> String {
        self.apply_with(operator, inputs, &[])
    }

    /// Adds an operator with attributes, each of which is a name and a whole number.
    pub fn apply_with(&mut self, operator: &str, inputs: &[&str], attributes: &[(&str, i64)]) -> String {
        let attribute = |&(name, value): &(&str, i64)| onnx::Attribute {
            name: name.to_owned(),
            value: Some(value),
            values: Vec::new(),
            kind: onnx::INT_ATTRIBUTE,
        };
        self.add_node(operator, inputs, attributes.iter().map(attribute).collect())
    }

    /// Adds an operator with one attribute, which is a list of whole numbers.
    pub fn apply_with_list(&mut self, operator: &str, inputs: &[&str], name: &str, values: &[usize]) -> String {
        let values = values.iter().map(|&value| value as i64).collect();
        let attribute = onnx::Attribute { name: name.to_owned(), value: None, values, kind: onnx::INTS_ATTRIBUTE };
        self.add_node(operator, inputs, vec![attribute])
    }

    fn add_node(&mut self, operator: &str, inputs: &[&str], attributes: Vec<onnx::Attribute>) -> String {
        let output = format!("x{}", self.graph.nodes.len());
        self.graph.nodes.push(onnx::Node {
            inputs: inputs.iter().map(|&input| input.to_owned()).collect(),
            output: output.clone(),
            operator: operator.to_owned(),
            attributes,
        });
        output
    }

    /// Applies binary operators in turn, each with constants on its right.
    pub fn chain(&mut self, value: &str, steps: &[(&str, &[f32])]) -> String {
        let mut value = value.to_owned();
        for (operator, constants) in steps {
            let constants = self.constant(constants);
            value = self.apply(operator, &[&value, &constants]);
        }
        value
    }

    pub fn cast(&mut self, value: &str, element: Element) -> String {
        self.apply_with("Cast", &[value], &[("to", element as i64)])
    }

    /// Applies an operator such as `ReduceSum` to each row.
    pub fn reduce(&mut self, operator: &str, value: &str) -> String {
        let axis = self.indices([1]);
        self.apply(operator, &[value, &axis])
    }

    /// Gives the index of each row's largest number, as a float.
    pub fn argmax(&mut self, value: &str) -> String {
        let index = self.apply_with("ArgMax", &[value], &[("axis", 1)]);
        self.cast(&index, Element::Float)
    }

    /// Takes the columns with these indices.
    pub fn gather(&mut self, value: &str, indices: impl IntoIterator<Item = usize>) -> String {
        let indices = self.indices(indices);
        self.apply_with("Gather", &[value, &indices], &[("axis", 1)])
    }

    /// Gives each sample's numbers this shape.
    pub fn reshape(&mut self, value: &str, shape: &[usize]) -> String {
        // A 0 keeps the size of the batch.
        let shape = self.indices([0].iter().chain(shape).copied());
        self.apply("Reshape", &[value, &shape])
    }

    /// Puts the columns of `values` side by side.
    pub fn concat(&mut self, values: &[&str]) -> String {
        self.apply_with("Concat", values, &[("axis", 1)])
    }

    /// Gives the same `values` for each row of `like`.
    pub fn repeat(&mut self, values: &[f32], like: &str) -> String {
        let values = self.constant(values);
        let column = self.gather(like, [0]);
        let shape = self.apply("Shape", &[&column]);
        self.apply("Expand", &[&values, &shape])
    }

    /// Gives the bytes of an ONNX file.
    pub fn into_onnx(self) -> Vec<u8> {
        let file = onnx::File {
            ir_version: onnx::IR_VERSION,
            producer: "rollgrid".to_owned(),
            producer_version: VERSION.to_owned(),
            graph: onnx::Graph { name: "policy".to_owned(), ..self.graph },
            opset: onnx::Opset { domain: String::new(), version: onnx::OPSET },
            metadata: self.metadata,
        };
        file.encode_to_vec()
    }

    /// Gives the bytes of a safetensors file. Its metadata has the operators as text, one a line.
    pub fn into_safetensors(self) -> Result<Vec<u8>> {
        let line = |node: &onnx::Node| {
            let attributes = node.attributes.iter().map(|attribute| match attribute.value {
                Some(value) => format!("{}={value}", attribute.name),
                None => format!("{}={:?}", attribute.name, attribute.values),
            });
            let arguments: Vec<String> = node.inputs.iter().cloned().chain(attributes).collect();
            format!("{} = {}({})\n", node.output, node.operator, arguments.join(", "))
        };
        let mut metadata = HashMap::from([("graph".to_owned(), self.graph.nodes.iter().map(line).collect())]);
        metadata.extend(self.metadata.iter().map(|property| (property.key.clone(), property.value.clone())));
        let views = self.graph.tensors.iter().map(|tensor| {
            let dtype = if tensor.element == Element::Float as i32 { Dtype::F32 } else { Dtype::I64 };
            let shape = tensor.shape.iter().map(|&size| size as usize).collect();
            Ok((&tensor.name, TensorView::new(dtype, shape, &tensor.bytes)?))
        });
        let file = views.collect::<Result<Vec<_>, _>>().and_then(|views| safetensors::serialize(views, Some(metadata)));
        file.map_err(|error| Error::failure(format!("cannot write safetensors: {error}")))
    }
}
