import js from '@eslint/js';
import globals from 'globals';
import tseslint from 'typescript-eslint';
import { noImportCircles } from './scripts/no-import-circles.js';

// Imports point down this list.
const layers = [
  'cli',
  'daemon',
  'host',
  'config',
  'transport',
  'control',
  'tiering',
  'device',
  'codec',
  'pool',
  'linux',
];

const layerRules = layers.slice(1).map((layer, index) => ({
  files: [`src/${layer}/**/*.ts`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            regex: `^(\\.\\./)+(${layers.slice(0, index + 1).join('|')})/`,
            message: `src/${layer} may import only from the layers below it.`,
          },
        ],
      },
    ],
  },
}));

export default tseslint.config(
  { ignores: ['dist', 'build', '.tap'] },
  js.configs.recommended,
  { files: ['**/*.js', 'bin/uzram'], languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { uzram: { rules: { 'no-import-circles': noImportCircles } } },
    rules: {
      'uzram/no-import-circles': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  ...layerRules,
);
