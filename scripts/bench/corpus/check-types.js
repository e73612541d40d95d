// Work for V8: the TypeScript compiler checks the declarations of the language and the DOM.
import ts from 'typescript';

const options = { target: ts.ScriptTarget.ES2023, types: [], noEmit: true };
const program = ts.createProgram([ts.getDefaultLibFilePath(options)], options);
console.log(program.getSemanticDiagnostics().length);
process.stdin.on('end', () => console.log(program.getTypeCount())).resume();
